// Builds and updates elements. Text only ever becomes text nodes, never markup.

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @type {(id: string) => HTMLInputElement} */
export const inputOf = (id) => /** @type {HTMLInputElement} */ (byId(id));
/** @type {(id: string) => HTMLDialogElement} */
export const dialogOf = (id) => /** @type {HTMLDialogElement} */ (byId(id));

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} [className]
 * @param {...Node} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, className = "", ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

/** A screen reader repeats text that is set again. @type {(node: HTMLElement, text: string) => void} */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** @type {(...names: (string | false | undefined)[]) => string} */
export const classes = (...names) => names.filter(Boolean).join(" ");

/**
 * Makes a function that shows items in a list. A row stays for as long as its key does, and so keeps the focus.
 * @template {{key: string}} Item
 * @param {HTMLElement} list
 * @param {() => [HTMLElement, (item: Item) => void]} makeRow
 * @returns {(items: Item[]) => void}
 */
export function keyedList(list, makeRow) {
  /** @type {Map<string, [HTMLElement, (item: Item) => void]>} */
  let rows = new Map();
  return (items) => {
    const before = rows;
    rows = new Map(items.map((item) => [item.key, before.get(item.key) ?? makeRow()]));
    for (const [key, [node]] of before) if (!rows.has(key)) node.remove();
    for (const item of items) rows.get(item.key)?.[1](item);
    [...rows.values()].forEach(([node], position) => {
      if (list.children[position] !== node) list.insertBefore(node, list.children[position] ?? null);
    });
  };
}
