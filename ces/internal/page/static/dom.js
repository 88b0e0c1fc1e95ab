// Every string reaches the document through here, as a text node.

export const $ = (id) => document.getElementById(id);

export function el(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

export function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter(Boolean));
  return node;
}

export const tag = (text, kind = "") => el("span", `tag ${kind}`, text);

export const two = (first, second) => el("div", "two", el("span", "", first), second && el("span", "dim", second));

export function button(className, onclick, ...children) {
  return Object.assign(el("button", className, ...children), { type: "button", onclick });
}

// fill replaces a node's children, unless that would change nothing or spoil a
// selection. The keyboard's focus stays in its place.
export function fill(node, children) {
  const selection = getSelection();
  const same = children.length === node.children.length && children.every((c, i) => c.isEqualNode(node.children[i]));
  if (same || (!selection.isCollapsed && node.contains(selection.anchorNode))) return;
  const focused = [...node.querySelectorAll("button")].indexOf(document.activeElement);
  node.replaceChildren(...children);
  node.querySelectorAll("button")[focused]?.focus({ preventScroll: true });
}

export const number = (n) => n.toLocaleString("en");

export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;

export function span(seconds) {
  for (const [size, unit] of [[86400, "d"], [3600, "h"], [60, "min"]]) {
    if (seconds >= 2 * size) return `${Math.floor(seconds / size)} ${unit}`;
  }
  return `${Math.max(0, Math.floor(seconds))} s`;
}
