// The tab of who has changed what.

import { get } from "./api.js";
import { dayAndClock, element, empty, heading, table } from "./dom.js";

/** @type {(changes: import("./api.js").Change[]) => HTMLElement} */
function list(changes) {
  const rows = changes.map(({ time, operator, source, method, path, detail }) => [
    element("code", "", `${method} ${path.replace("/api/v1/", "")}`),
    element("span", "whole", dayAndClock(time)),
    element("span", "", element("b", "", operator), " ", element("small", "", source)),
    detail,
  ]);
  return element("div", "", heading("Changes since this server started"), rows.length > 0 ? table(["Change", "Time", "By", "Detail"], rows) : empty("Nothing has been changed."));
}

/** @type {import("./console.js").Tab} */
export const changesTab = async ({ search }) => [{ data: [await get(["changes"], { search })], draw: list }];
