// @ts-check
// Draws the status page from status.json. Text only ever enters the page as text nodes.
"use strict";

const REFRESH_MS = 2000;
const BAR_SECONDS = 30;
const BARS = 3600 / BAR_SECONDS;

/** @typedef {Record<string, any>} Row */
/** @typedef {[string, (row: Row) => string | number | Node]} Column */

/** @param {string} tag @param {string} className @param {(string | Node)[]} children */
function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

/** @param {string} tag @param {Record<string, string | number>} attributes @param {(string | Node)[]} children */
function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, String(value)));
  node.append(...children);
  return node;
}

/** @param {string} id @param {(string | Node)[]} children */
function fill(id, ...children) {
  document.getElementById(id)?.replaceChildren(...children);
}

/** @param {number} seconds */
function age(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

/** @param {string} id @param {string} title @param {Row[]} rows @param {Column[]} columns */
function table(id, title, rows, columns) {
  if (rows.length === 0) return fill(id, element("h2", "", title), element("span", "none", "None"));
  const kinds = columns.map(([, value]) => (typeof value(rows[0]) === "number" ? "number" : ""));
  const head = element("tr", "", ...columns.map(([name], i) => element("th", kinds[i], name)));
  const body = rows.map((row) => {
    const values = columns.map(([, value]) => value(row));
    const cells = values.map((v, i) => element("td", kinds[i], typeof v === "number" ? v.toLocaleString() : v));
    return element("tr", "", ...cells);
  });
  fill(id, element("h2", "", title), element("table", "", head, ...body));
}

/**
 * @param {string} name @param {string} title @param {Row} totals
 * @param {[number, Row][]} timeline the totals at the start of each interval
 */
function chart(name, title, totals, timeline) {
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

/** @param {Row} status @param {[number, Row][]} timeline */
function draw(status, timeline) {
  const node = status.cluster ? ` · node ${status.cluster.node} of ${status.cluster.peers.length + 1}` : "";
  fill("about", `version ${status.version} · up ${age(status.uptime_seconds)}${node}`);
  const alarms = [...status.alarms, ...(status.cluster?.disagreements ?? [])];
  fill("alarms", ...alarms.map((alarm) => element("p", "", alarm)));
  chart("passed", "Passed to an SMSC", status.totals, timeline);
  chart("delayed", "Delayed", status.totals, timeline);
  chart("rejected", "Rejected", status.totals, timeline);
  table("connectors", "Connectors", status.connectors, [
    ["Name", (c) => c.name],
    ["Address", (c) => c.address],
    ["State", (c) => c.failing && c.binds ? element("span", "down", "failing")
      : element("span", c.state, c.error && !c.binds ? `${c.state}: ${c.error}` : c.state)],
    ["Binds", (c) => c.binds],
    ["Received", (c) => c.received],
    ["Refused", (c) => c.refused],
    ["Queued", (c) => c.queued],
    ["Sent", (c) => c.sent],
    ["Failed", (c) => c.failed],
  ]);
  /** @param {string} title @param {string} name @returns {Column} */
  const both = (title, name) => [title, (p) => p.incoming[name] + p.outgoing[name]];
  table("policies", "Policies", status.policies, [
    ["Name", (p) => p.name],
    ["Settings", (p) => p.settings],
    both("Keys", "keys"),
    both("Passed", "passed"),
    both("Delayed", "delayed"),
    both("Rejected", "rejected"),
    both("Logged", "logged"),
    ["Holds", (p) => p.held],
  ]);
  table("queues", "Queues", status.queues, [
    ["Queue", (q) => `${q.kind} ${q.name}`],
    ["Oldest", (q) => age(q.oldest_seconds)],
    ["Messages", (q) => q.depth],
    ["Held by a policy", (q) => q.held],
  ]);
  table("hot", "Most throttled keys", status.hot_keys.slice(0, 10), [
    ["Policy", (k) => `${k.policy} (${k.direction})`],
    ["Key", (k) => k.key],
    ["Times", (k) => k.count],
  ]);
}

async function refresh() {
  try {
    // A relative address would keep a password from the address bar, which fetch refuses.
    const response = await fetch(new URL("status.json", location.origin + location.pathname));
    const { status, timeline } = await response.json();
    draw(status, timeline);
  } catch {
    fill("alarms", element("p", "", "emgd does not answer. What is shown may be out of date."));
  }
  setTimeout(refresh, REFRESH_MS);
}

refresh();
