// "Not cached, and why". Rows are kept from one second to the next, so that text can be copied.

import { $, element, fill, withCode, write } from "./elements.js";
import { counted, count, duration, percent, sum } from "./words.js";

const OPEN_ROWS = 3;
// The section leads below the first share of requests, and until the second, so it does not jump.
const [LITTLE, ENOUGH] = [0.5, 0.6];
const rows = new Map();

// The advice follows the last request with that reason, unless the reader is copying it.
function advise(row, { meaning, change, risk, last_url, causes, route_block }) {
  const said = JSON.stringify([meaning, change, risk, route_block && [last_url, causes, route_block]]);
  if (row.said === said || isSelected(row) || row.querySelector("textarea:focus")) return;
  row.said = said;
  const part = (name) => row.querySelector(`.${name}`);
  const define = (name, text) => part(name).replaceChildren(part(name).firstChild, withCode("dd", text));
  part("meaning").replaceChildren(withCode("span", meaning));
  define("change", change ?? "No setting changes this.");
  if (risk) define("risk", risk);
  else part("risk")?.remove();
  const named = causes.map(({ reason, header }) => (header && header !== reason ? `${reason} (${header})` : reason));
  part("cure").hidden = !route_block;
  fill(part("causes"), route_block ? `${last_url} was not stored because of: ${named.join(", ")}. If it is the same for everyone, use:` : "");
  const value = route_block ?? "";
  Object.assign(row.querySelector("textarea"), { value, rows: value.split("\n").length });
}

const isSelected = (node) => !getSelection().isCollapsed && node.contains(getSelection().anchorNode);

function newRow({ reason }) {
  const row = $("reason").content.firstElementChild.cloneNode(true);
  fill(row.querySelector(".name"), reason);
  // Until the reader has chosen, the costliest rows are the open ones.
  row.querySelector("summary").addEventListener("click", () => (row.dataset.chosen = "yes"));
  return row;
}

function update(row, tally, rank, waited) {
  const part = (name) => row.querySelector(`.${name}`);
  const last = tally.seconds_ago < 60 ? "" : `, the last ${duration(tally.seconds_ago, count)} ago`;
  fill(part("waiting"), `${duration(tally.seconds)} of waiting`);
  fill(part("count"), counted(tally.requests, "request", "requests") + last);
  row.querySelector("progress").value = waited ? tally.seconds / waited : 0;
  if (!row.dataset.chosen) row.open = rank < OPEN_ROWS;
  const examples = part("examples");
  examples.parentElement.hidden = !tally.examples.length;
  advise(row, tally);
  if (!isSelected(examples)) examples.replaceChildren(...tally.examples.map((url) => element("p", url, "url")));
}

function place({ window: { outcomes }, totals, reasons }) {
  const recent = Object.fromEntries(Object.entries(outcomes).map(([n, o]) => [n, o.requests]));
  const counts = sum(Object.values(recent)) ? recent : totals;
  const requests = sum(Object.values(counts));
  const served = counts.hit + counts.stale + counts.delayed_hit;
  const section = $("not-cached");
  const led = !section.previousElementSibling;
  const leads = reasons.length > 0 && served < requests * (led ? ENOUGH : LITTLE);
  if (leads && !led) section.parentElement.prepend(section);
  if (led && !leads) $("explain").before(section);
  $("little").hidden = !leads;
  write("little-when", counts === recent ? "in the last minute" : "since the start");
  write("little-share", percent(requests - served, requests));
}

export function showReasons(status) {
  const waited = sum(status.reasons.map((tally) => tally.seconds));
  const list = $("reasons");
  status.reasons.forEach((tally, rank) => {
    if (!rows.has(tally.reason)) rows.set(tally.reason, newRow(tally));
    const row = rows.get(tally.reason);
    update(row, tally, rank, waited);
    if (list.children[rank] !== row) list.insertBefore(row, list.children[rank] ?? null);
  });
  while (list.children.length > status.reasons.length) list.lastElementChild.remove();
  place(status);
}
