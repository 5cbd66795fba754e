// The tab of plugins.

import { get, request } from "./api.js";
import { callLink } from "./calls.js";
import { choice, chosenFile, field, input, nameAfterFile, openDialog, pairEditor } from "./dialog.js";
import { actions, badge, button, changing, clock, counted, duration, element, empty, heading, person, table } from "./dom.js";
import { said } from "./ladder.js";

/**
 * @import { Decision, Plugin } from "./api.js"
 * @import { Child } from "./dom.js"
 * @typedef {{hook: string, before: string, after: string, count: number,
 *   examples: {caller: string, target: string, reason: string}[]}} Difference
 * @typedef {{source: string, decisions: number, asked: number, changes: Difference[], failures: Record<string, number>,
 *   unknown: Record<string, number>}} Replay
 */

/** @type {(mode: string, percent: ?number) => [HTMLElement[], () => {mode: string, percent?: number}, (plugin: Pick<Plugin, "mode" | "percent">) => void]} */
function modeFields(mode, percent) {
  const [chosen, share] = [choice("mode", ["enforce", "shadow", "canary"], mode), input("percent", { type: "number", min: "0", max: "100", required: true, value: String(percent ?? 5) })];
  const fields = [field("Mode", chosen, "A shadow is asked and decides nothing. A canary decides a share of the calls."), field("Percentage of calls", share)];
  const follow = () => void (fields[1].hidden = share.disabled = chosen.value !== "canary");
  chosen.onchange = follow;
  follow();
  const read = () => ({ mode: chosen.value, ...(chosen.value === "canary" && { percent: Number(share.value) }) });
  return [fields, read, (plugin) => (([chosen.value, share.value] = [plugin.mode, String(plugin.percent ?? 5)]), follow())];
}

/** @type {(plugin: Plugin) => void} */
function editMode({ name, mode, percent }) {
  const [fields, read] = modeFields(mode, percent);
  openDialog(`Mode of ${name}`, fields, { Save: () => request("PUT", ["plugins", name, "mode"], { body: JSON.stringify(read()) }) });
}

/** @type {(name: string) => Promise<void>} */
async function editSettings(name) {
  const route = ["plugins", name, "settings"];
  const { settings, configured } = await get(route);
  const [editor, read] = pairEditor(settings);
  const note = configured ? "These come from the configuration." : "These were set here.";
  openDialog(`Settings of ${name}`, [element("p", "muted", `${note} What you save counts until the configuration's entry for this plugin changes.`), editor], {
    ...(!configured && { "Use the configuration's": () => request("DELETE", route) }),
    Save: () => request("PUT", route, { body: JSON.stringify({ settings: read() }) }),
  });
}

/** @type {(replay: Replay) => (Node | string)[]} */
function report({ decisions, asked, changes, failures, unknown }) {
  const changed = changes.reduce((sum, { count }) => sum + count, 0);
  const rows = changes.map(({ hook, before, after, count, examples }) => [
    element("div", "", element("b", "", `${hook}: `), element("code", "", `${before} → ${after}`)),
    count.toLocaleString(),
    element("div", "", examples.map(({ caller, target, reason }) => element("div", "", person(caller), " → ", person(target), " ", reason && element("q", "muted", reason)))),
  ]);
  return [
    element("p", changed > 0 ? "warn" : "", `It was asked about ${asked.toLocaleString()} of ${counted(decisions, "recent decision")}, and would change ${changed.toLocaleString()}.`),
    rows.length > 0 ? table(["Change", "Times", "Such as"], rows) : "",
    ...Object.entries(failures).map(([cause, count]) => element("p", "bad", `It failed ${counted(count, "time")}: ${cause}`)),
    ...Object.entries(unknown).map(([what, count]) => element("p", "warn", `It asked ${counted(count, "time")} for ${what}, which was not kept, so its real verdicts may differ.`)),
  ];
}

/** @type {() => Promise<void>} */
async function upload() {
  /** @type {Plugin[]} */
  const plugins = await get(["plugins"]);
  const [picker, name, outcome] = [input("file", { type: "file", accept: ".wasm" }), input("name", { required: true }), element("div", "replay")];
  const [modeInputs, readMode, showMode] = modeFields("shadow", null);
  const present = () => plugins.find((plugin) => plugin.name === name.value.trim());
  /** @type {Plugin | undefined} */
  let replaced;
  name.oninput = () => {
    outcome.replaceChildren();
    if (present() !== replaced) showMode((replaced = present()) ?? { mode: "shadow", percent: null });
  };
  nameAfterFile(picker, name);
  const fields = [field("WebAssembly file", picker), field("Name", name, "A plugin with this name is replaced, and stops deciding. To try the new one beside it, use another name."), ...modeInputs, outcome];
  openDialog("Upload a plugin", fields, {
    "Replay recent decisions": async () => {
      outcome.replaceChildren(...report(await (await request("POST", ["plugins", name.value.trim(), "replay"], { body: chosenFile(picker) })).json()));
      return false;
    },
    Upload: () => {
      const { mode, percent } = readMode();
      const query = mode === present()?.mode && percent === (present()?.percent ?? undefined) ? {} : { mode, percent: percent?.toString() };
      return request("PUT", ["plugins", name.value.trim()], { body: chosenFile(picker), query });
    },
  });
}

/** @type {(plugin: Plugin) => Child[]} */
function pluginRow(plugin) {
  const { name, state, mode, percent, sha256, previous, last_error, hooks, decisions, failures, disagreements } = plugin;
  const isOwn = name !== "stock";
  return [
    element(
      "div",
      "",
      element("b", "", name),
      element("div", "muted", isOwn ? hooks.join(", ") : "every hook, last"),
      last_error && element("div", "bad", last_error),
      plugin.refusing && element("div", "bad", "It fails closed, so calls are being refused."),
      plugin.failed_on && element("div", "muted question", `Asked: ${JSON.stringify(plugin.failed_on.question).slice(0, 600)}`),
      plugin.skipped > 0 && element("div", "muted", `Fell behind, and skipped ${plugin.skipped.toLocaleString()} questions.`),
    ),
    badge(state, state === "serving" ? "good" : state === "fallback" && !last_error ? "warn" : "bad"),
    mode === "canary" ? `canary ${percent}%` : mode,
    element("code", "whole", sha256?.slice(0, 12) || "–"),
    decisions.toLocaleString(),
    decisions > 0 ? duration(plugin.nanoseconds / decisions / 1e9) : "–",
    failures > 0 ? badge(failures.toLocaleString(), "bad") : "0",
    disagreements > 0 ? badge(disagreements.toLocaleString(), "warn") : "0",
    actions(
      isOwn && changing(button("Mode", () => editMode(plugin))),
      button("Settings", () => editSettings(name)),
      previous !== null && changing(button("Roll back", () => request("POST", ["plugins", name, "rollback"]), `Put ${name} back to ${previous.slice(0, 12)}?`)),
      isOwn && changing(button("Remove", () => request("DELETE", ["plugins", name]), `Remove the plugin ${name}?`)),
    ),
  ];
}

/** @type {(disagreements: Decision[]) => HTMLElement} */
function disagreementsView(disagreements) {
  const rows = disagreements.map(({ time, call, hook, concerns, steps }) => [
    callLink(call, "", clock(time)),
    hook,
    person(concerns),
    steps.slice(-1).map(said)[0],
    element("div", "", steps.filter((step) => step.disagrees).map(said)),
  ]);
  const list = rows.length > 0 ? table(["Call", "Hook", "For", "Decided", "Would have been"], rows) : empty("Nowhere so far.");
  return element("div", "", heading("Where a shadow plugin would have decided otherwise"), list);
}

const HEADINGS = ["Plugin", "State", "Mode", "Version", "Decisions", "Mean time", "Failures", "Disagreements", ""];

/** @type {import("./console.js").Tab} */
export const pluginsTab = async ({ search }) => [
  { data: [], draw: () => heading("Plugins, in the order of asking", changing(button("Upload a plugin", upload))) },
  { data: [await get(["plugins"])], draw: (/** @type {Plugin[]} */ plugins) => table(HEADINGS, plugins.map(pluginRow)) },
  { data: [await get(["disagreements"], { search })], draw: disagreementsView },
];
