// @ts-check
// Elements, tables and charts for the status page. Text only ever enters the page as text nodes.

const BAR_SECONDS = 30;
const BARS = 3600 / BAR_SECONDS;
/** A cell with a longer word may break anywhere. */
const LONG_WORD = /\S{24}/;

/** @typedef {Record<string, any>} Row */
/** @typedef {[string, (row: Row) => string | number | Node]} Column */

/** @param {string} tag @param {string} className @param {(string | Node)[]} children */
export function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

/** @param {string} text @param {() => void} onclick */
export function button(text, onclick) {
  return Object.assign(element("button", "", text), { onclick });
}

/** @param {string} tag @param {Record<string, string | number>} attributes @param {(string | Node)[]} children */
function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, String(value)));
  node.append(...children);
  return node;
}

/**
 * Makes a node's children equal to these. What is equal already stays, so that a click, the focus
 * and a selection outlast a refresh.
 * @param {Node} parent @param {Node[]} wanted
 */
function patch(parent, wanted) {
  const present = [...parent.childNodes];
  present.slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((node, i) => {
    const old = present[i];
    if (!old) {
      parent.appendChild(node);
    } else if (old instanceof HTMLElement && node instanceof HTMLElement && old.cloneNode().isEqualNode(node.cloneNode())) {
      old.onclick = node.onclick;
      patch(old, [...node.childNodes]);
    } else if (!old.isEqualNode(node)) {
      old.replaceWith(node);
    }
  });
}

/** @param {string} id @param {(string | Node)[]} children */
export function fill(id, ...children) {
  const parent = document.getElementById(id);
  if (parent) patch(parent, [...element("div", "", ...children).childNodes]);
}

/** @param {number} seconds */
export function age(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

/** @param {Row[]} rows @param {Column[]} columns one without a title is for buttons */
export function table(rows, columns) {
  if (rows.length === 0) return element("span", "none", "None");
  const kinds = columns.map(([title, value]) => (!title ? "action" : typeof value(rows[0]) === "number" ? "number" : ""));
  /** @param {Row} row @param {Column} column @param {string} kind */
  const cell = (row, [title, valueOf], kind) => {
    const value = valueOf(row);
    const isLong = typeof value === "string" && LONG_WORD.test(value);
    const node = element("td", isLong ? "long" : kind, typeof value === "number" ? value.toLocaleString() : value);
    node.dataset.title = title;
    return node;
  };
  const head = element("tr", "", ...columns.map(([title], i) => element("th", kinds[i], title)));
  const body = rows.map((row) => element("tr", "", ...columns.map((column, i) => cell(row, column, kinds[i]))));
  return element("table", "", head, ...body);
}

/** @param {string} id @param {string} title @param {Row[]} rows @param {Column[]} columns */
export function list(id, title, rows, columns) {
  fill(id, element("h2", "", title), table(rows, columns));
}

/**
 * @param {string} name @param {string} title @param {Row} totals
 * @param {[number, Row][]} timeline the totals at the start of each interval
 */
export function chart(name, title, totals, timeline) {
  const newest = Math.floor((timeline.at(-1)?.[0] ?? 0) / BAR_SECONDS);
  const bars = new Array(BARS).fill(0);
  timeline.forEach(([at, before], i) => {
    const bar = BARS - 1 - newest + Math.floor(at / BAR_SECONDS);
    if (bar >= 0) bars[bar] += (timeline[i + 1]?.[1] ?? totals)[name] - before[name];
  });
  const peak = Math.max(...bars);
  const rectangles = bars.map((count, x) => {
    const height = count && Math.max(1, (100 * count) / peak);
    return shape("rect", { x, y: 100 - height, width: 0.8, height }, shape("title", {}, String(count)));
  });
  const axis = ["an hour ago", `peak ${peak.toLocaleString()} in ${BAR_SECONDS} s`, "now"];
  fill(
    name,
    element("h2", "", title),
    element("div", "sum", bars.reduce((a, b) => a + b).toLocaleString()),
    shape("svg", { viewBox: `0 0 ${BARS} 100`, preserveAspectRatio: "none", role: "img", "aria-label": title }, ...rectangles),
    element("div", "axis", ...axis.map((text) => element("span", "", text))),
  );
}
