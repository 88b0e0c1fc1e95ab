// Every string reaches the document through here, as a text node.

export { fill, keyed } from "./patch.js";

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

// whole keeps a figure and its unit on one line.
export const whole = (text) => el("span", "whole", text);

export const two = (first, second) => el("div", "two", el("span", "", first), second && el("span", "dim", second));

export function button(className, onclick, ...children) {
  return Object.assign(el("button", className, ...children), { type: "button", onclick });
}

export const number = (n) => n.toLocaleString("en");

export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;

export function bytes(n, unit = "B") {
  const power = Math.min(Math.floor(Math.log10(Math.max(n, 1) / 0.9995) / 3), 5);
  return `${power ? (n / 1000 ** power).toPrecision(3) : Math.round(n)} ${["", "k", "M", "G", "T", "P"][power]}${unit}`;
}

export function span(seconds) {
  for (const [size, unit] of [[86400, "d"], [3600, "h"], [60, "min"]]) {
    if (seconds >= 2 * size) return `${Math.floor(seconds / size)} ${unit}`;
  }
  return `${Math.max(0, Math.floor(seconds))} s`;
}
