// The tab of the tables that plugins look things up in.

import { get, request } from "./api.js";
import { chosenFile, field, input, nameAfterFile, openDialog, textArea } from "./dialog.js";
import { actions, badge, button, changing, dayAndClock, element, empty, heading, table } from "./dom.js";

/** @import { Row, Table } from "./api.js" */

const LISTED = 100;

/** @type {() => void} */
function upload() {
  const [picker, name] = [input("file", { type: "file" }), input("name", { required: true })];
  nameAfterFile(picker, name);
  const fields = [field("CSV or JSON file", picker, "The first column is the key."), field("Name", name, "A table with this name is replaced whole.")];
  openDialog("Upload a table", fields, { Upload: () => request("PUT", ["tables", name.value.trim()], { body: chosenFile(picker) }) });
}

/** With no `name` it asks for one, and so can start a table. @type {(name: ?string, row?: Row) => void} */
function editRow(name, row) {
  const [inTable, key] = [input("name", { required: true, value: name ?? "" }), input("key", { required: true, value: row?.key ?? "", readOnly: !!row })];
  const values = [row?.value ?? "", ...(row?.rest ?? [])].map((value) => Object.assign(textArea("value", value), { rows: 1 }));
  const fields = [!name && field("Table", inTable), field("Key", key), ...values.map((value, column) => field(column > 0 ? `Column ${column + 2}` : "Value", value))];
  const save = () => request("PUT", ["tables", inTable.value.trim(), "rows", key.value.trim()], { body: JSON.stringify(values.map(({ value }) => value)) });
  openDialog(row ? "Edit a row" : "Add a row", fields, { Save: save });
}

/** @type {(tables: Table[]) => HTMLElement} */
function list(tables) {
  const rows = tables.map(({ name, rows, loaded, file, error }) => [
    element("div", "", Object.assign(element("a", "", name), { href: `#tables/${encodeURIComponent(name)}` }), " ", !!file && badge("configured", "muted"), error && element("div", "bad", error)),
    rows.toLocaleString(),
    loaded && dayAndClock(loaded),
    !file && actions(changing(button("Remove", () => request("DELETE", ["tables", name]), `Remove the table ${name}?`))),
  ]);
  const top = heading("Tables", changing(button("Upload a table", upload)), changing(button("Start a table", () => editRow(null))));
  return element("div", "", top, rows.length > 0 ? table(["Table", "Rows", "Loaded", ""], rows) : empty("There is no table."));
}

/** @type {(name: string, file: ?string, rows: Row[]) => HTMLElement} */
function rowsView(name, file, rows) {
  const cells = rows.map((row) => [
    element("b", "", row.key),
    [row.value, ...row.rest].join(" · "),
    changing(actions(button("Edit", () => editRow(name, row)), button("Delete", () => request("DELETE", ["tables", name, "rows", row.key]), `Delete the row ${row.key}?`))),
  ]);
  return element(
    "div",
    "rows",
    heading(`Rows of ${name}`, changing(button("Add a row", () => editRow(name)))),
    file && element("p", "muted", `What you change here counts until ${file} changes.`),
    cells.length > 0 ? table(["Key", "Value", ""], cells) : empty("No row is found."),
    rows.length === LISTED && element("p", "muted", `These are the first ${LISTED}. Search to find others.`),
  );
}

/** @type {import("./console.js").Tab} */
export async function tablesTab({ search, chosen }) {
  /** @type {Table[]} */
  const tables = await get(["tables"]);
  const open = tables.find(({ name }) => name === chosen);
  const rows = open && { data: [open.name, open.file, await get(["tables", open.name, "rows"], { search, limit: LISTED })], draw: rowsView };
  return [{ data: [tables], draw: list }, ...(rows ? [rows] : [])];
}
