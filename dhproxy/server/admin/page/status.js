// Polls status.json and fills the page.

import "./explain.js";
import { ask } from "./admin.js";
import { drawLatencies, drawRates } from "./charts.js";
import { $, element, shortened, write } from "./elements.js";
import { showMirrors } from "./mirrors.js";
import { isRepeat, purge } from "./purge.js";
import { showReasons } from "./reasons.js";
import { showWaiting } from "./waiting.js";
import { count, counted, duration, label, number, percent, size, sum } from "./words.js";

const PERIOD = 1000;
const PATIENCE = 5000;

const main = document.querySelector("main");
let latest = null;
let paused = false;
let timer;

function row(name, cells, className = "") {
  const line = element("tr", "", className);
  const head = Object.assign(element("th", name), { scope: "row", title: name });
  line.append(head, ...cells.map((text) => element("td", text)));
  return line;
}

function urlRow(url, cells) {
  const line = row(url, cells);
  line.cells[0].className = "url";
  line.cells[0].replaceChildren(shortened(url));
  return line;
}

function showFigures(status) {
  const { outcomes } = status.window;
  const total = (key) => sum(Object.values(outcomes).map((outcome) => outcome[key]));
  const [requests, waited] = [total("requests"), total("wait_seconds")];
  const uptime = duration(Math.max(status.uptime_seconds, 1), count);
  write("about", `${status.policy} · up ${uptime} · in front of ${status.origins.join(", ") || "its forward hosts"}`);
  const lastSecond = Object.values(status.history.points.at(-1)?.outcomes ?? {});
  write("rate", number(sum(lastSecond.map(([rate]) => rate))));
  write("requests", count(status.requests));
  write("latency", duration(total("latency_seconds") / requests));
  write("hit-ratio", percent(status.totals.hit, status.requests));
  const lately = `${percent(outcomes.hit.requests, requests)} in the last minute`;
  write("hits", requests ? lately : "since the start");
  const saved = Math.max(status.sent_bytes - status.fetched_bytes, 0);
  write("saved", percent(saved, status.sent_bytes));
  write("saved-bytes", `${size(saved)} of ${size(status.sent_bytes)} sent`);
  write("z", number(status.effective_z));
  write("waiters", count(status.waiters));
  write("flights", `on ${counted(status.flights, "fetch", "fetches")}`);

  write("share", waited ? percent(outcomes.delayed_hit.wait_seconds, waited) : "");
  write("share-words", waited ? "of waiting is delayed hits" : "Nobody waited for the origin.");
  const waits = Object.entries(outcomes).filter(([, outcome]) => outcome.wait_seconds > 0);
  $("split").replaceChildren();
  $("split-legend").replaceChildren();
  for (const [name, { wait_seconds }] of waits) {
    $("split").appendChild(element("span", "", name)).style.flex = (100 * wait_seconds) / waited;
    $("split-legend").append(element("li", `${label(name)} ${duration(wait_seconds)}`, name));
  }

  const seen = Object.entries(outcomes).filter(([, outcome]) => outcome.requests);
  const rows = seen.map(([name, outcome]) => {
    const mean = duration(outcome.latency_seconds / outcome.requests);
    const p99 = outcome.p99_below_seconds ? `≤ ${duration(outcome.p99_below_seconds)}` : "> 1 min";
    return row(label(name), [percent(outcome.requests, requests), mean, p99], name);
  });
  $("outcomes").replaceChildren(...rows);
}

function showCharts(status) {
  const seen = (name) => status.history.points.some((point) => point.outcomes[name]);
  const names = Object.keys(status.window.outcomes).filter(seen);
  for (const id of ["rate-legend", "latency-legend"]) {
    $(id).replaceChildren(...names.map((name) => element("li", label(name), name)));
  }
  const { points, seconds } = status.history;
  const span = [seconds / 4, seconds / 2].find((part) => status.uptime_seconds <= part) ?? seconds;
  drawRates($("rate-chart"), points, span, names);
  drawLatencies($("latency-chart"), points, span, names);
}

function showCache({ cache, shadows, policy }) {
  write("entries", `${count(cache.entries)} of ${count(cache.k)}`);
  write("bytes", `${size(cache.bytes)} of ${size(cache.max_bytes)}`);
  write("departures", `${count(cache.evictions)} evicted, ${count(cache.purged)} purged`);
  $("entries-fill").value = cache.entries / cache.k;
  $("bytes-fill").value = cache.bytes / cache.max_bytes;
  $("disk").hidden = !cache.max_disk_bytes;
  if (cache.max_disk_bytes) {
    write("disk-bytes", `${size(cache.disk_bytes)} of ${size(cache.max_disk_bytes)}`);
    $("disk-fill").value = cache.disk_bytes / cache.max_disk_bytes;
  }

  const ranked = shadows.toSorted((a, b) => a.latency_seconds - b.latency_seconds);
  const rows = ranked.map((shadow) => {
    const requests = sum(Object.values(shadow.requests));
    const name = shadow.policy + (shadow.policy === policy ? " (in use)" : "");
    const cells = [percent(shadow.requests.hit, requests), duration(shadow.latency_seconds / requests)];
    return row(name, cells, shadow.latency_seconds < ranked[1]?.latency_seconds ? "best" : "");
  });
  $("shadows").replaceChildren(...rows);
}

function showRoutes({ routes }) {
  $("named-routes").hidden = !routes.length;
  const rows = routes.map(({ name, requests, hits, wait_seconds: waited, sent_bytes: sent, fetched_bytes: fetched }) => {
    const saved = percent(Math.max(sent - fetched, 0), sent);
    const line = row(name, [count(requests), percent(hits, requests), duration(waited), size(sent), saved]);
    line.cells[1].className = line.cells[5].className = "extra";
    return line;
  });
  $("routes").replaceChildren(...rows);
}

function showOrigins({ health }) {
  const rows = health.map(({ url, up, responses, failures, seconds_ago: ago }) => {
    const known = ago === null ? ["Not asked", "–"] : [up ? "Up" : "Down", `${duration(Math.max(ago, 1), count)} ago`];
    const line = urlRow(url, [...known, count(responses), count(failures)]);
    line.cells[1].className = up ? "" : "down";
    line.cells[3].className = "extra";
    return line;
  });
  $("origins").replaceChildren(...rows);
  const down = health.filter(({ up }) => !up);
  write("origin-failure", down.map(({ url, cause }) => `${url}: ${cause}.`).join(" "));
  if (down.length) $("about").prepend(element("b", `${count(down.length)} down`, "down"), " · ");
}

function showKeys({ busiest, costliest }) {
  const flights = busiest.map((f) => urlRow(f.url, [count(f.waiters), duration(f.seconds)]));
  $("busiest").replaceChildren(...flights);

  // A button must not move, or come to mean another key, as it is about to be pressed.
  const hovered = matchMedia("(hover: hover)").matches && $("costliest").querySelector("button:hover");
  const aimed = hovered || $("costliest").querySelector("button:focus-visible");
  write("costliest-note", aimed ? "held still while you choose" : "since the start");
  if (aimed) return;
  const rows = costliest.map((key) => {
    const cells = [count(key.fetches), count(key.delayed_hits), duration(key.seconds), ""];
    const line = urlRow(key.url, cells);
    line.cells[1].className = line.cells[2].className = "extra";
    const button = line.cells[4].appendChild(element("button", "Purge"));
    button.setAttribute("aria-label", `Purge ${key.url}`);
    button.addEventListener("click", (click) => isRepeat(click) || purge("url", key.url));
    return line;
  });
  $("costliest").replaceChildren(...rows);
}

function showState(text, className, problem = "") {
  write("state", text);
  write("problem", problem);
  $("state").className = className;
  $("problem").hidden = !problem;
  main.classList.toggle("old", Boolean(problem));
}

function askForToken() {
  write("refused", sessionStorage.getItem("token") ? "That token is wrong." : "");
  sessionStorage.removeItem("token");
  showState("Locked", "");
  main.hidden = true;
  $("unlock").hidden = false;
  $("token").focus();
}

async function refresh() {
  const { code, answer } = await ask("status.json", PATIENCE);
  clearTimeout(timer);
  if (paused) return;
  if (code === 401) return askForToken();
  if (!document.hidden) timer = setTimeout(refresh, PERIOD);
  if (code !== 200) return showState("Offline", "error", `No live figures: ${answer.error}.`);
  latest = answer;
  main.hidden = false;
  $("unlock").hidden = true;
  showState(...(latest.draining ? ["Draining", "draining"] : ["Live", "live"]));
  for (const show of [showFigures, showWaiting, showCharts, showCache, showRoutes, showReasons, showKeys, showOrigins, showMirrors]) show(latest);
}

$("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", $("token").value.trim());
  $("token").value = "";
  refresh();
});
$("pause").addEventListener("click", () => {
  paused = !paused;
  write("pause", paused ? "Resume" : "Pause");
  if (paused) showState("Paused", "", $("problem").textContent);
  else refresh();
});
document.addEventListener("visibilitychange", () => document.hidden || refresh());
addEventListener("resize", () => latest && !main.hidden && showCharts(latest));

refresh();
