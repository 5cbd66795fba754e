// The one dialog in which things are entered, and its fields.

import { act, actions, element } from "./dom.js";

/** @import { Child } from "./dom.js" */

const dialog = /** @type {HTMLDialogElement} */ (document.querySelector("dialog"));
dialog.onclose = () => dialog.open || dialog.replaceChildren();

/**
 * A step that fails says why, and leaves all that was entered. One that returns `false` leaves the dialog open.
 * The last step is what Enter does.
 * @param {string} title
 * @param {Child[]} content
 * @param {Record<string, () => Promise<unknown>>} [steps] By the text of their buttons.
 */
export function openDialog(title, content, steps = {}) {
  const problem = Object.assign(element("p", "problem bad"), { role: "alert" });
  const close = Object.assign(element("button", "", Object.keys(steps).length > 0 ? "Cancel" : "Close"), { type: "button" });
  close.onclick = () => dialog.close();
  const buttons = Object.keys(steps).map((text) => element("button", "changes", text)).reverse();
  buttons[0]?.classList.add("primary");
  const form = element("form", "", element("h2", "", element("bdi", "", title)), content, element("footer", "", problem, actions(...buttons, close)));
  form.onsubmit = async (event) => {
    event.preventDefault();
    const step = steps[event.submitter?.textContent ?? ""];
    if (!step || form.ariaBusy) return;
    [problem.textContent, form.ariaBusy] = ["", "true"];
    try {
      if ((await step()) !== false && form.isConnected) dialog.close();
      act(async () => {});
    } catch (error) {
      if (form.isConnected) problem.textContent = /** @type {Error} */ (error).message;
      else act(() => Promise.reject(error));
    }
    form.ariaBusy = null;
  };
  dialog.ariaLabel = title;
  dialog.replaceChildren(form);
  if (!dialog.open) dialog.showModal();
}

/** @type {(text: string, control: HTMLElement, hint?: string) => HTMLElement} */
export const field = (text, control, hint) => element("label", "field", element("span", "", text), control, !!hint && element("small", "", hint));

/** @type {(name: string, properties?: Partial<HTMLInputElement>) => HTMLInputElement} */
export const input = (name, properties) => Object.assign(element("input"), { name, autocapitalize: "none", spellcheck: false, autocomplete: "off" }, properties);

/** @type {(name: string, value: string) => HTMLTextAreaElement} */
export const textArea = (name, value) => Object.assign(element("textarea"), { name, value, rows: 4, spellcheck: false, autocapitalize: "none" });

/** @type {(name: string, options: string[], chosen: string) => HTMLSelectElement} */
export function choice(name, options, chosen) {
  return Object.assign(element("select", "", options.map((one) => new Option(one || "(default)", one, false, one === chosen))), { name });
}

/** @type {(picker: HTMLInputElement) => File} */
export function chosenFile(picker) {
  if (!picker.files?.[0]) throw new Error("Choose a file first.");
  return picker.files[0];
}

/** Names a thing after its file, unless the operator has typed a name. @type {(picker: HTMLInputElement, name: HTMLInputElement) => void} */
export function nameAfterFile(picker, name) {
  let suggested = "";
  picker.onchange = () => {
    if (name.value === suggested || !name.value) name.value = suggested = picker.files?.[0]?.name.replace(/\.\w+$/, "") ?? "";
    name.dispatchEvent(new Event("input"));
  };
}

/** Edits keys and their values. @type {(pairs: Record<string, string>) => [HTMLElement, () => Record<string, string>]} */
export function pairEditor(pairs) {
  /** @type {(() => [string, string])[]} */
  const readers = [];
  const list = element("div");
  const add = ([key, value] = ["", ""]) => {
    const [name, text] = [input("key", { value: key, ariaLabel: "Key", placeholder: "Key" }), textArea("value", value)];
    Object.assign(text, { rows: 1, ariaLabel: `Value of ${key || "the new key"}`, placeholder: "Value" });
    const remove = Object.assign(element("button", "changes", "Remove"), { type: "button" });
    const row = element("div", "pair", name, text, remove);
    remove.onclick = () => (row.remove(), (name.value = text.value = ""));
    readers.push(() => [name.value === key ? key : name.value.trim(), text.value]);
    list.append(row);
  };
  Object.entries(pairs).forEach((pair) => add(pair));
  const more = Object.assign(element("button", "changes", "Add a key"), { type: "button", onclick: () => add() });
  const read = () => {
    const all = readers.map((reader) => reader()).filter(([key, value]) => key || value);
    const twice = all.find(([key], position) => !key || all.findIndex(([other]) => other === key) < position);
    if (twice) throw new Error(twice[0] ? `The key ${twice[0]} is there twice.` : "A value has no key.");
    return Object.fromEntries(all);
  };
  return [element("div", "pairs", list, more), read];
}
