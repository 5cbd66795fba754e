// Imports a CSV file of users or groups, after showing what that would change.

import { request } from "./api.js";
import { chosenFile, field, input, openDialog } from "./dialog.js";
import { badge, counted, element, person, table } from "./dom.js";

/**
 * @typedef {{line: number, address: string, new: boolean, fields: Record<string, {from: unknown, to: unknown}>}} Changed
 * @typedef {{plan: ?string, added: number, changed: number, unchanged: number, wrong: number, changes: Changed[],
 *   errors: {line: number, error: string}[], ignored_columns: string[], unknown_members: string[]}} Preview
 */

/** @type {(value: unknown) => string} */
const shown = (value) => (value === null ? "nothing" : typeof value === "string" ? value : JSON.stringify(value));

/** @type {(from: unknown, to: unknown) => string} */
function difference(from, to) {
  if (!Array.isArray(to)) return from === null ? shown(to) : `${shown(from)} → ${shown(to)}`;
  const [before, after] = [new Set(Array.isArray(from) ? from : []), new Set(to)];
  const all = [...[...before].filter((one) => !after.has(one)).map((one) => `without ${one}`), ...to.filter((one) => !before.has(one)).map((one) => `with ${one}`)];
  return all.slice(0, 20).join(", ") + (all.length > 20 ? `, and ${all.length - 20} more` : "");
}

/** @type {(change: Changed) => import("./dom.js").Child[]} */
function changeRow({ address, new: isNew, fields }) {
  const lines = Object.entries(fields).map(([key, { from, to }]) => element("div", "", element("b", "", `${key}: `), element("bdi", "", difference(from, to))));
  return [element("div", "", person(address), " ", isNew ? badge("new", "good") : badge("changed", "warn")), element("div", "", lines)];
}

/** @type {(kind: string, body: ArrayBuffer) => Promise<false>} */
async function preview(kind, body) {
  /** @type {Preview} */
  const found = await (await request("POST", [`${kind}s.csv`], { body })).json();
  const { plan, added, changed, unchanged, wrong, changes, errors, ignored_columns, unknown_members } = found;
  const summary = `This adds ${counted(added, kind)}, changes ${changed.toLocaleString()}, and leaves ${unchanged.toLocaleString()} unchanged.`;
  const content = [
    wrong > 0 ? element("p", "bad", `Nothing can be imported, because of ${counted(wrong, "wrong line")}.`) : element("p", "", summary),
    ignored_columns.length > 0 && element("p", "warn", `These columns are ignored: ${ignored_columns.join(", ")}.`),
    unknown_members.length > 0 && element("p", "warn", `These members are no users yet: ${unknown_members.join(", ")}.`),
    wrong > 0 ? table(["Line", ""], errors.map(({ line, error }) => [`Line ${line}`, error])) : changes.length > 0 && table(["Address", ""], changes.map(changeRow)),
    wrong === 0 && added + changed > changes.length && element("p", "muted", `Only the first ${changes.length} are listed.`),
  ];
  const apply = () => request("POST", [`${kind}s.csv`], { body, query: { plan: plan ?? "" } });
  openDialog(`What the import would change`, content, plan && changes.length > 0 ? { Import: apply } : {});
  return false;
}

/** @type {(kind: string) => void} */
export function importEntries(kind) {
  const picker = input("file", { type: "file" });
  const hint = "Its first row names the columns, as in an export. Only the address is needed, and nobody is removed.";
  openDialog(`Import ${kind}s`, [field("CSV file", picker, hint)], { Preview: async () => preview(kind, await chosenFile(picker).arrayBuffer()) });
}
