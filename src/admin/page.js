// @ts-check
// The status page: what it shows, and the search and the overrides that go through the API.

import { age, button, chart, element, fill, list, table } from "./draw.js";

/** @import { Column, Row } from "./draw.js" */

const REFRESH_MS = 2000;
const MOST_OVERRIDES = 50;
const MOST_STORIES = 20;

const findForm = /** @type {HTMLFormElement} */ (document.getElementById("find"));
const orderForm = /** @type {HTMLFormElement} */ (document.getElementById("order"));
const token = /** @type {HTMLInputElement} */ (document.getElementById("token"));

/** @param {string} name */
function field(name) {
  return /** @type {HTMLInputElement} */ (orderForm.elements.namedItem(name));
}

/** @param {string} path @param {RequestInit} [options] @returns {Promise<Row>} */
async function ask(path, options) {
  // A relative address would keep a password from the address bar, which fetch refuses.
  const response = await fetch(new URL(path, location.origin + location.pathname), options);
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.error), { status: response.status });
  return answer;
}

/** @param {unknown} error */
function complaint(error) {
  return element("span", "error", error instanceof Error ? error.message : String(error));
}

/** @param {Row} override */
function scope(override) {
  const names = ["user", "to", "from", "connector", "policy", "key"].filter((name) => override[name]);
  return names.map((name) => `${name} ${override[name]}`).join(", ");
}

/** @param {string} time */
function shortTime(time) {
  return time.slice(0, 19).replace("T", " ");
}

/** Returns whether it was done. @param {string} path @param {Row} request @param {string} done */
async function change(path, request, done) {
  try {
    const headers = { Authorization: `Bearer ${token.value.trim()}`, "Content-Type": "application/json" };
    const answer = await ask(`v1/${path}`, { method: "POST", headers, body: JSON.stringify(request) });
    const warnings = /** @type {string[]} */ (answer.warnings ?? []).map((it) => element("span", "pause", ` Note: ${it}.`));
    fill("outcome", element("span", "done", `${done}: ${answer.kind} ${scope(answer)}.`), ...warnings);
    await refresh();
    return true;
  } catch (error) {
    fill("outcome", complaint(error));
    (token.value ? orderForm : token).focus();
    return false;
  }
}

/** Fills in the form, so that nothing changes by one click. @param {Record<string, string>} values */
function propose(values) {
  for (const name of ["kind", "user", "to", "from", "connector", "for", "reason"]) field(name).value = values[name] ?? "";
  field("connector").disabled = values.kind !== "pause";
  orderForm.scrollIntoView({ block: "center" });
  (token.value ? field("for") : token).focus();
}

/** @param {Row} history */
function tell(history) {
  const name = history.id === null ? "A message" : `Message ${history.id}`;
  const title = element("h3", "", `${name} of ${history.user}, from ${history.source} to ${history.destination}: `);
  title.append(element("span", history.state, history.state));
  const labels = { state: "", connector: "connector ", policy: "by ", smsc_id: "the SMSC's id ", cause: "", error: "error " };
  /** @param {Row} step */
  const details = (step) => {
    const told = Object.entries(labels).filter(([name]) => step[name]).map(([name, label]) => label + step[name]);
    return [...told, ...(step.seconds === undefined ? [] : [`for ${age(step.seconds)}`])].join(", ");
  };
  return [title, table(history.events, [["Event", (s) => s.event], ["Time (UTC)", (s) => shortTime(s.time)], ["Details", details]])];
}

/** Digits can be an id as well as a number, so both are asked for. @param {string} wanted */
async function search(wanted) {
  if (!wanted) return fill("found");
  const title = element("h2", "", `Messages for ${wanted}`);
  try {
    const pages = [await ask(`v1/trace?${new URLSearchParams({ to: wanted, limit: String(MOST_STORIES) })}`)];
    if (/^\d{1,18}$/.test(wanted)) {
      const none = (/** @type {Row} */ error) => (error.status === 404 ? { items: [], warnings: [] } : Promise.reject(error));
      pages.unshift(await ask(`v1/trace?id=${wanted}`).catch(none));
    }
    const stories = pages.flatMap((page) => page.items);
    const notes = [...new Set(pages.flatMap((page) => page.warnings))];
    if (stories.length === 0) notes.push("None is known.");
    if (pages.some((page) => page.next)) notes.push("There are older ones, which emgd trace shows.");
    fill("found", title, ...stories.flatMap(tell), ...notes.map((note) => element("p", "none", note)));
  } catch (error) {
    fill("found", title, complaint(error));
  }
}

/** @param {Row} status */
function drawThrottled(status) {
  /** @param {Row} hot */
  const block = (hot) => {
    const [, digits, to] = /DESTADDR(:-?\d+)?=(\S+)/.exec(hot.key) ?? [];
    propose({ kind: "block", user: hot.user, to: to && (digits ? `${to}*` : to) });
  };
  list("hot", "Who is throttled most", status.hot_keys.slice(0, 8), [
    ["User", (k) => k.user],
    ["By", (k) => `${k.policy} (${k.direction})`],
    ["Key", (k) => k.key.replace(`USERNAME=${k.user}`, "").trim()],
    ["Times", (k) => k.count],
    ["", (k) => button("Block…", () => block(k))],
  ]);
  list("queues", "Queues", status.queues, [
    ["Queue", (q) => `${q.kind} ${q.name}`],
    ["Why it waits", (q) => q.reason],
    ["Oldest", (q) => age(q.oldest_seconds)],
    ["Messages", (q) => q.depth],
  ]);
}

/** @param {Row} status @param {Row[]} overrides */
function drawOverrides(status, overrides) {
  const part = status.overrides > overrides.length ? ` (the first ${overrides.length} of ${status.overrides})` : "";
  list("overrides", `Overrides${part}`, overrides, [
    ["Id", (o) => element("span", o.kind, `${o.kind} ${o.id}`)],
    ["Messages", scope],
    ["Ends (UTC)", (o) => (o.until ? shortTime(o.until) : "when it is lifted")],
    ["Reason", (o) => o.reason ?? ""],
    ["", (o) => button("Lift", () => change("lift", { id: o.id }, "Lifted"))],
  ]);
}

/** @param {Row} status */
function drawSettings(status) {
  /** @param {Row} c */
  const state = (c) =>
    c.failing && c.binds ? element("span", "down", "failing") : element("span", c.state, c.error && !c.binds ? `${c.state}: ${c.error}` : c.state);
  list("connectors", "Connectors", status.connectors, [
    ["Name", (c) => c.name],
    ["Address", (c) => c.address],
    ["State", state],
    ["Binds", (c) => c.binds],
    ["Received", (c) => c.received],
    ["Refused", (c) => c.refused],
    ["Queued", (c) => c.queued],
    ["Sent", (c) => c.sent],
    ["Failed", (c) => c.failed],
    ["", (c) => (c.direction === "in" || c.on_hold ? "" : button("Pause…", () => propose({ kind: "pause", connector: c.name })))],
  ]);
  /** @param {string} title @param {string} name @returns {Column} */
  const both = (title, name) => [title, (p) => p.incoming[name] + p.outgoing[name]];
  list("policies", "Policies", status.policies, [
    ["Name", (p) => p.name],
    ["Settings", (p) => p.in_force],
    both("Keys", "keys"),
    both("Passed", "passed"),
    both("Delayed", "delayed"),
    both("Rejected", "rejected"),
    both("Logged", "logged"),
    ["Holds", (p) => p.held],
  ]);
}

async function refresh() {
  try {
    const { status, timeline } = await ask("status.json");
    const overrides = status.overrides ? (await ask(`v1/overrides?limit=${MOST_OVERRIDES}`)).items : [];
    const node = status.cluster ? ` · node ${status.cluster.node} of ${status.cluster.peers.length + 1}` : "";
    fill("about", `version ${status.version} · up ${age(status.uptime_seconds)}${node}`);
    const alarms = [...status.alarms, ...(status.cluster?.disagreements ?? [])];
    fill("alarms", ...alarms.map((alarm) => element("p", "", alarm)));
    chart("passed", "Passed to an SMSC", status.totals, timeline);
    chart("delayed", "Delayed", status.totals, timeline);
    chart("rejected", "Rejected", status.totals, timeline);
    drawThrottled(status);
    drawOverrides(status, overrides);
    drawSettings(status);
  } catch {
    fill("alarms", element("p", "", "emgd does not answer. What is shown may be out of date."));
  }
}

async function keepFresh() {
  await refresh();
  setTimeout(keepFresh, REFRESH_MS);
}

findForm.onsubmit = (event) => {
  event.preventDefault();
  search(String(new FormData(findForm).get("wanted")).trim());
};
field("kind").onchange = () => (field("connector").disabled = field("kind").value !== "pause");
orderForm.onsubmit = async (event) => {
  event.preventDefault();
  const given = [...new FormData(orderForm)].map(([name, value]) => [name, String(value).trim()]);
  const { kind, ...request } = Object.fromEntries(given.filter(([, value]) => value));
  if (await change(kind, request, "In force")) Object.keys(request).forEach((name) => (field(name).value = ""));
};
keepFresh();
