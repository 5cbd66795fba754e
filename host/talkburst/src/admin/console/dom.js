// Builds elements. Text only ever becomes text nodes, never markup.

/** @typedef {Node | string | null | false} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} [className]
 * @param {...(Child | Child[])} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, className = "", ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  for (const child of children.flat()) if (child) node.append(child);
  return node;
}

/** @type {(text: string, tone?: string) => HTMLElement} */
export const badge = (text, tone = "") => element("span", `badge ${tone}`, text);

/** @type {(text: string) => HTMLElement} */
export const empty = (text) => element("p", "empty", text);

/** @type {(time: string) => string} */
export const clock = (time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });

/** @type {(seconds: number) => string} */
export function duration(seconds) {
  if (seconds >= 1) return `${seconds.toFixed(1)} s`;
  return seconds >= 0.001 ? `${(seconds * 1e3).toFixed(1)} ms` : `${(seconds * 1e6).toFixed(0)} µs`;
}

/** An address with its user part in front. @type {(address: string) => HTMLElement} */
export function person(address) {
  const [user, ...domain] = address.replace(/^sip:/, "").split("@");
  return element("span", "person", user, domain.length > 0 && element("small", "", `@${domain.join("@")}`));
}

/** @type {(headings: string[], rows: Child[][]) => HTMLElement} */
export function table(headings, rows) {
  const head = element("tr", "", headings.map((heading) => element("th", "", heading)));
  const body = rows.map((cells) => element("tr", "", cells.map((cell) => element("td", "", cell))));
  return element("div", "card flush", element("table", "", element("thead", "", head), element("tbody", "", body)));
}

/** Runs a change, and tells the page what came of it. @type {(change: () => Promise<unknown>) => void} */
export function act(change) {
    const tell = (/** @type {?string} */ detail) => dispatchEvent(new CustomEvent("acted", { detail }));
  change().then(
    () => tell(null),
    (error) => tell(error.message),
  );
}

/** @type {(text: string, question: ?string, change: () => Promise<unknown>) => HTMLButtonElement} */
export function button(text, question, change) {
  const node = element("button", "", text);
  node.onclick = () => (question === null || confirm(question)) && act(change);
  return node;
}
