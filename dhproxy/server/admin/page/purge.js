// The purge form, and the purge of a row's URL.

import { post } from "./admin.js";
import { $, write } from "./elements.js";
import { count, counted } from "./words.js";

const LONGEST_SHOWN = 400;
const underWay = new Set();

// A double click's second half would purge nothing, and its "0 entries" would hide the first's count.
export const isRepeat = (click) => click.detail > 1;

function question(scope, value) {
  const whole = scope === "prefix" && value.match(/^(?:https?:\/\/([^/?#]+)\/?|\/)(?:#.*)?$/is);
  if (scope !== "all" && !whole) return null;
  return `Purge everything${whole?.[1] ? ` on ${whole[1]}` : ""}? The origin will get every request anew.`;
}

function hint(scope, value) {
  if (scope === "all" || !value.includes("*")) return "";
  const prefix = value.split(/\.?\*/)[0];
  const instead = scope === "group" || !prefix ? "" : ` To purge all that begins with ${prefix}, choose “A prefix” and enter that.`;
  return ` A * is not a wildcard here.${instead}`;
}

export async function purge(scope, value) {
  const [order, asked] = [`${scope} ${value}`, question(scope, value)];
  if (underWay.has(order) || (asked && !confirm(asked))) return;
  underWay.add(order);
  const { code, answer } = await post("purge", { [scope]: value });
  underWay.delete(order);
  let what = scope === "all" ? "everything" : value;
  if (what.length > LONGEST_SHOWN) what = `${what.slice(0, LONGEST_SHOWN)}…`;
  if (code === 200) {
    const outdated = answer.outdated ? `, ${count(answer.outdated)} outdated in flight` : "";
    const why = answer.purged || answer.outdated ? "" : hint(scope, value);
    write("purged", `Purged ${what}: ${counted(answer.purged, "entry", "entries")}${outdated}.${why}`);
  } else {
    write("purged", `Could not purge ${what}: ${answer.error}.`);
  }
  $("purged").className = code === 200 ? "" : "error";
  $("purged").scrollIntoView({ block: "nearest" });
}

function fitTarget() {
  $("target").placeholder = $("scope").selectedOptions[0].dataset.example;
  $("target").disabled = $("scope").value === "all";
}

$("scope").addEventListener("change", fitTarget);
$("purge").querySelector("button").addEventListener("click", (click) => isRepeat(click) && click.preventDefault());
$("purge").addEventListener("submit", (event) => {
  event.preventDefault();
  purge($("scope").value, $("scope").value === "all" || $("target").value.trim());
});
fitTarget();
