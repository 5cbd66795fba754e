// The admin API, as /openapi.json describes it.

/**
 * @typedef {{session: string, target: string, name: ?string}} Crisis
 * @typedef {{domain: string, ready: boolean, trouble: ?string, history_error: ?string, users: number, groups: number,
 *   registered: number, sessions: number, crises: Crisis[], operator: string, may_change: boolean,
 *   nodes: {node: string, crises?: number}[]}} Status
 * @typedef {{address: string, name: ?string, role: string, raised_crisis: boolean, joined: boolean,
 *   anonymous: boolean}} Participant
 * @typedef {{id: string, kind: string, target: string, name: ?string, started: string, crisis: boolean,
 *   recorded: boolean, talker: ?string, participants: Participant[]}} Session
 * @typedef {{time: string, calls: number, talk_seconds: number, plugin_seconds: number}} Minute
 * @typedef {{address: string, name?: ?string, configured?: boolean} & Record<string, any>} Entry A user or a group.
 * @typedef {{id: string, kind: string, agent: ?string, registration: ?{contact: string, source: string}}} Device
 * @typedef {{name: string, state: string, mode: string, percent: ?number, sha256: ?string, previous: ?string,
 *   last_error: ?string, failed_on: ?{hook: string, question: object}, refusing: boolean, hooks: string[],
 *   decisions: number, failures: number, disagreements: number, skipped: number, nanoseconds: number}} Plugin
 * @typedef {{name: string, rows: number, loaded: ?string, file: ?string, error: ?string}} Table
 * @typedef {{key: string, value: string, rest: string[]}} Row
 * @typedef {{plugin: string, shadow: boolean, verdict: unknown, said: string, failed: boolean, disagrees: boolean,
 *   reason: string}} Step
 * @typedef {{time: string, call: string, hook: string, concerns: string, question: object, steps: Step[]}} Decision
 * @typedef {{id: string, time: string, caller: string, target: string, status: number, outcome: string,
 *   setup_seconds: number}} Call
 * @typedef {{time: string, sent: boolean, peer: string, party: ?string, label: string, status: ?number,
 *   warning: ?string, text: string}} Message
 * @typedef {{call: Call, messages: Message[], decisions: Decision[]}} Ladder
 * @typedef {{file: string, user: string, talker: string, group: ?string, subject: ?string, time: string}} Recording
 * @typedef {{id: string, kind: string, group: string, group_name: ?string, talker: string, talker_name: ?string,
 *   time: string, seconds: ?number, media_type: string, text: ?string, file_name: ?string, has_content: boolean}} Kept
 * @typedef {{time: string, operator: string, source: string, method: string, path: string, detail: ?string}} Change
 * @typedef {Record<string, string | number | boolean | undefined>} Query
 */

export class NeedsToken extends Error {}

/**
 * @param {string} method
 * @param {string[]} segments
 * @param {{body?: BodyInit, query?: Query, headers?: Record<string, string>}} [options]
 * @returns {Promise<Response>}
 */
export async function request(method, segments, { body, query = {}, headers } = {}) {
  // A browser would take these for a step up, and so change something else.
  if (segments.some((segment) => /^\.{0,2}$/.test(segment))) throw new Error("A name cannot be empty, or only dots.");
  const token = sessionStorage.getItem("token");
  if (token && !/^[ -~]+$/.test(token)) throw new NeedsToken("That token is not the right one.");
  const given = Object.entries(query).flatMap(([key, value]) => (value ? [[key, String(value)]] : []));
  const response = await fetch(`api/v1/${segments.map(encodeURIComponent).join("/")}?${new URLSearchParams(given)}`, {
    method,
    body,
    headers: { ...headers, ...(token && { Authorization: `Bearer ${token}` }) },
  }).catch(() => Promise.reject(new Error("The server does not answer.")));
  if (response.status === 401) throw new NeedsToken(token ? "That token is not the right one." : "");
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({ error: response.statusText }));
  throw new Error(problem.error);
}

/** @type {(segments: string[], query?: Query) => Promise<any>} */
export const get = async (segments, query) => (await request("GET", segments, { query })).json();

/** @type {(segments: string[], name: string) => Promise<void>} */
export async function download(segments, name) {
  const href = URL.createObjectURL(await (await request("GET", segments)).blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
