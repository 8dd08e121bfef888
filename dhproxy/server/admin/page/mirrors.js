// The mirrors: the line for each client, the hosts that were left out, and what went wrong.

import { $, element } from "./elements.js";

let shown = "";

function repository({ name, setup, left_out: hosts, setting }) {
  const part = element("div", "", "hint");
  part.append(element("b", name), element("pre", setup.join("\n")));
  if (hosts.length) {
    const warning = `Clients are sent to ${hosts.join(", ")}, past the cache. To keep those files too, set`;
    part.append(element("p", warning, "error"), element("pre", setting));
  }
  return part;
}

export function showMirrors({ mirrors }) {
  // Drawing the same again would drop the selection of a line that is being copied.
  if (shown === (shown = JSON.stringify(mirrors))) return;
  $("mirrors").hidden = !mirrors.repositories.length;
  const problems = mirrors.problems.map((text) => element("p", text, "error"));
  $("repositories").replaceChildren(...mirrors.repositories.map(repository), ...problems);
}
