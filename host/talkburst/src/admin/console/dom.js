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

/** @type {(time: string) => string} */
export const dayAndClock = (time) => `${new Date(time).toLocaleDateString()} ${clock(time)}`;

/** @type {(number: number, noun: string) => string} */
export const counted = (number, noun) => `${number.toLocaleString()} ${noun}${number === 1 ? "" : "s"}`;

/** A name with its address, or an address with its user part in front. @type {(address: string, name?: ?string) => HTMLElement} */
export function person(address, name) {
  const short = address.replace(/^sip:/, "");
  const [user, ...domain] = short.split("@");
  if (name) return element("span", "person named", element("bdi", "", name), " ", element("small", "", short));
  return element("span", "person", user, domain.length > 0 && element("small", "", `@${domain.join("@")}`));
}

/** On a narrow screen each row becomes a card, in which a cell shows its heading. @type {(headings: string[], rows: Child[][]) => HTMLElement} */
export function table(headings, rows) {
  /** @type {(content: Child, column: number) => HTMLElement} */
  const cell = (content, column) => {
    const node = element("td", "", content);
    if (column > 0 && headings[column]) node.dataset.heading = headings[column];
    return node;
  };
  const head = element("tr", "", headings.map((heading) => element("th", "", heading)));
  const body = rows.map((cells) => element("tr", "", cells.map(cell)));
  return element("div", "card flush", element("table", "", element("thead", "", head), element("tbody", "", body)));
}

/** @type {(...children: Child[]) => HTMLElement} */
export const actions = (...children) => element("div", "actions", children);

/** @type {(title: string, ...children: Child[]) => HTMLElement} */
export const heading = (title, ...children) => element("div", "heading", element("h2", "", title), actions(...children));

/** Hides a control from an operator who may only read. @type {<Control extends HTMLElement>(control: Control) => Control} */
export const changing = (control) => (control.classList.add("changes"), control);

/** Runs a change, and tells the page what came of it. @type {(change: () => Promise<unknown>) => void} */
export function act(change) {
  const tell = (/** @type {?string} */ detail) => dispatchEvent(new CustomEvent("acted", { detail }));
  change().then(
    () => tell(null),
    (error) => tell(error.message),
  );
}

/** @type {(text: string, work: () => unknown, question?: string) => HTMLButtonElement} */
export function button(text, work, question) {
  const node = Object.assign(element("button", "", text), { type: "button" });
  node.onclick = () => (!question || confirm(question)) && act(async () => work());
  return node;
}
