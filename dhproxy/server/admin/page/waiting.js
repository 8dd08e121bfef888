// Why clients waited, and what fetching ahead has done about it.

import { $, element, write } from "./elements.js";
import { count, duration, label, percent, sum } from "./words.js";

const VERDICTS = {
  first_request: ["of waiting was for pages never stored before", "Only a faster origin, or warming the cache, cuts that."],
  eviction: ["of waiting was for evicted pages", "More room cuts that: raise -k or --max-bytes."],
  expiry: ["of waiting was for expired pages", "Longer lifetimes cut that, and so does --fetch-ahead."],
  other: ["of waiting had other causes", "Those are pages that cannot be stored, reloads, parts of files and failures."],
};

function showCauses(causes) {
  const waits = Object.entries(causes).filter(([, seconds]) => seconds > 0);
  const total = sum(Object.values(causes));
  const [largest, seconds] = waits.toSorted((a, b) => b[1] - a[1])[0] ?? [];
  const [words, cure] = VERDICTS[largest] ?? ["Nobody has waited for the origin.", ""];
  write("cause-share", largest ? percent(seconds, total) : "");
  write("cause-words", words);
  write("cause-cure", cure);
  $("causes").replaceChildren();
  $("causes-legend").replaceChildren();
  for (const [name, waited] of waits) {
    $("causes").appendChild(element("span", "", name)).style.flex = (100 * waited) / total;
    $("causes-legend").append(element("li", `${label(name)} ${duration(waited)}`, name));
  }
}

function showAhead(ahead, waited) {
  $("ahead").hidden = !ahead;
  $("ahead-off").hidden = Boolean(ahead);
  write("ahead-budget", ahead ? `with a budget of ${Number((100 * ahead.budget).toFixed(2))}%` : "off");
  if (!ahead) return;
  const [saved, extra] = [Math.max(ahead.saved_seconds, 0), Math.max(ahead.extra_fetches, 0)];
  const made = ahead.refreshes + ahead.prefetches;
  write("ahead-saved", percent(saved, saved + waited));
  write("ahead-seconds", `about ${duration(saved)} in all`);
  write("ahead-extra", percent(extra, ahead.plain_fetches));
  write("ahead-plain", `${count(extra)} on top of a plain cache's ${count(ahead.plain_fetches)}`);
  write("ahead-used", percent(ahead.used, made));
  write("ahead-made", `${count(ahead.used)} of ${count(made)} fetches ahead${ahead.failed ? `; ${count(ahead.failed)} failed` : ""}`);
}

export function showWaiting({ causes, ahead }) {
  showCauses(causes);
  showAhead(ahead, sum(Object.values(causes)));
}
