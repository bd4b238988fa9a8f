// Making elements, and spelling numbers and times.

/**
 * @typedef {Node | string | false | null | undefined} Child
 * @typedef {[name: string, className?: string]} Column
 */

/** @param {string} id @returns {HTMLElement} */
const $ = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id @returns {HTMLInputElement} */
const field = (id) => /** @type {HTMLInputElement} */ ($(id));
/** @param {Child[]} children @returns {(Node | string)[]} */
const present = (children) => children.filter((child) => typeof child === "string" || child instanceof Node);

/**
 * The only way that anything enters the page: strings become text, and never markup.
 * @param {string} tag @param {object} properties @param {...Child} children
 * @returns {HTMLElement}
 */
function el(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...present(children));
  return node;
}

/** @param {string} text */
const code = (text) => el("code", {}, text);
/** Someone's own words. @param {string} text */
const words = (text) => el("bdi", {}, text);
/** @param {...Child} children */
const line = (...children) => el("p", {}, ...children);
/** @param {string} kind @param {...Child} children */
const note = (kind, ...children) => el("p", { className: `note ${kind}` }, ...children);
/** @param {string} kind @param {string} text */
const badge = (kind, text) => el("span", { className: `badge ${kind}` }, text);
/** @param {string} set */
const link = (set) => el("a", { href: `#${set}` }, set);
/** `label` is what a screen reader says, and tells the button from its like. */
const button = (/** @type {string} */ text, /** @type {string} */ label, /** @type {() => void} */ onclick) =>
  el("button", { type: "button", ariaLabel: label, onclick }, text);

/** @param {number} value */
const count = (value) => value.toLocaleString("en");
/** @param {number} value @param {string} noun */
const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
/** @param {string} timestamp */
const when = (timestamp) => new Date(timestamp).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
/** @param {string | undefined} timestamp */
const until = (timestamp) => (timestamp ? `until ${when(timestamp)}` : "with no end");

/** @param {number} value */
function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log2(value || 1) / 10));
  return `${(value / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {Valued} owner @returns {HTMLElement | undefined} */
function shownValue({ value, value_base64: coded }) {
  if (value !== undefined) return code(JSON.stringify(value));
  return coded === undefined ? undefined : el("span", {}, code(coded), " (base64)");
}

/** @param {string} className @param {Column[]} columns @param {Child[][]} rows */
function table(className, columns, rows) {
  const head = columns.map(([name, kind = ""]) => el("th", { className: kind, scope: "col" }, name));
  const cell = (/** @type {Child} */ content, /** @type {number} */ at) => {
    const [name, kind = ""] = columns[at];
    const node = el("td", { className: kind }, content);
    if (name) node.dataset.name = name;
    return node;
  };
  const body = rows.map((row) => el("tr", {}, ...row.map(cell)));
  return el("table", { className }, el("thead", {}, el("tr", {}, ...head)), el("tbody", {}, ...body));
}

/**
 * Replaces what an element holds, unless that is the same. So a selection survives, and so does the focus.
 * @param {string} id @param {...Child} children
 */
function update(id, ...children) {
  const [parent, next] = [$(id), el("div", {}, ...children)];
  const nodes = [...next.childNodes];
  if (nodes.length === parent.childNodes.length && nodes.every((node, at) => node.isEqualNode(parent.childNodes[at]))) return;
  const nameOf = (/** @type {Element} */ node) => node.ariaLabel ?? node.getAttribute("href");
  const focused = document.activeElement;
  const name = focused && focused !== parent && parent.contains(focused) ? nameOf(focused) : null;
  parent.replaceChildren(...nodes);
  const same = [...parent.querySelectorAll("a, button")].find((node) => name !== null && nameOf(node) === name);
  if (same instanceof HTMLElement) same.focus();
}
