// The box that explains one URL, from the answer that `dhproxy explain` prints.

import { post } from "./admin.js";
import { $, element, withCode, write } from "./elements.js";
import { count, duration, size } from "./words.js";

let asked = 0;

const span = (seconds) => duration(Math.max(seconds, 1), count);
const sentences = (...parts) => parts.filter(Boolean).join(". ");

function fact(name, values) {
  const part = element("div");
  part.append(element("dt", name), ...values.map((value) => (value instanceof Node ? value : element("dd", value))));
  return part;
}

function route({ name, host, prefix, path = [], origins, cache }) {
  return `${name ? `${name}: ` : ""}${[host, prefix, ...path].join(" ")} → ${origins.join(", ")}${cache ? "" : ", with the cache off"}`;
}

function entry({ key, status, bytes, age_seconds: age, ttl_seconds: ttl, always_validated, vary, headers }, routesKey) {
  const fresh = ttl > 0 ? `fresh for ${span(ttl)} more` : `expired ${span(-ttl)} ago`;
  return sentences(
    `${status}, ${size(bytes)}, ${span(age)} old, ${always_validated ? "checked with the origin on each use" : fresh}`,
    key !== routesKey && `Under the key ${key}`,
    vary.length && `One variant by ${vary.join(", ")}`,
    ...Object.entries(headers).map(([name, value]) => `${name}: ${value}`),
  );
}

function request({ seconds_ago, method, host, status, wait_seconds, reason, causes, cookie_names: cookies }) {
  const reasons = new Set([reason, ...causes.map((cause) => cause.reason)]);
  return sentences(
    `${span(seconds_ago)} ago, a ${method}${host ? ` for ${host}` : ""} got ${status} after ${duration(wait_seconds)}: ${[...reasons].join(", ")}`,
    cookies.length && `It sent the cookies ${cookies.join(", ")}`,
  );
}

function advice([reason, { meaning, change, risk }]) {
  const texts = [meaning, change ?? "No setting changes this.", risk && `The risk: ${risk}`];
  return fact(`Reason: ${reason}`, texts.filter(Boolean).map((text) => withCode("dd", text)));
}

function facts({ route: found, no_route, key, entries, stored, recent, reasons, route_block }) {
  const more = entries > stored.length ? [`And ${count(entries - stored.length)} older variants.`] : [];
  const parts = [
    fact("Stored", stored.length ? [...stored.map((one) => entry(one, key)), ...more] : ["Nothing."]),
    fact("Route", [found ? route(found) : `None: ${no_route}. A whole URL names the host.`]),
    ...(key ? [fact("Key", [element("dd", key, "url")])] : []),
    fact("Requests", recent.length ? recent.map(request) : ["None has missed lately. Hits are not listed."]),
    ...Object.entries(reasons).map(advice),
  ];
  if (!route_block) return parts;
  const block = element("dd", "If this page is the same for everyone, these settings get it stored:");
  block.append(element("pre", route_block));
  return [...parts, fact("To paste", [block])];
}

$("explain").addEventListener("submit", async (event) => {
  event.preventDefault();
  const turn = ++asked;
  const { code, answer } = await post("explain", { url: $("explained-url").value.trim() });
  if (turn !== asked) return;
  write("unexplained", code === 200 ? "" : `Could not explain it: ${answer.error}.`);
  $("explanation").replaceChildren(...(code === 200 ? facts(answer) : []));
});
