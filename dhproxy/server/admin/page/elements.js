// Text only ever goes into the page as textContent.

export const $ = (id) => document.getElementById(id);

export function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// Writing the same text again would drop a selection, and make a screen reader repeat it.
export function fill(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export const write = (id, text) => fill($(id), text);

const LONGEST_UNBROKEN = 30;

// Backquotes in the text mark what is typed.
export function withCode(tag, text) {
  const node = element(tag);
  const code = (part) => element("code", part, part.length > LONGEST_UNBROKEN ? "long" : "");
  node.append(...text.split("`").map((part, at) => (at % 2 ? code(part) : part)));
  return node;
}

// In three parts, so that a narrow column cuts the folders and the query, and not the file's name.
export function shortened(url) {
  const [, folders, name, query] = url.replace(/^http:\/\//, "").match(/^([^?]*?)(\/?[^/?]*\/?)(\?.*)?$/s);
  const parts = element("span", "", "parts");
  parts.append(element("span", folders), element("span", name, "name"), element("span", query));
  return parts;
}
