// The admin API, as /openapi.json describes it.

/**
 * @typedef {{domain: string, ready: boolean, trouble: ?string, registered: number, sessions: number}} Status
 * @typedef {{address: string, joined: boolean, anonymous: boolean, qoe: string}} Participant
 * @typedef {{id: string, kind: string, target: string, started: string, crisis: boolean, talker: ?string,
 *   participants: Participant[]}} Session
 * @typedef {{name: string, state: string, mode: string, percent: ?number, sha256: ?string, previous: ?string,
 *   last_error: ?string, failed_on: ?{hook: string, question: object}, refusing: boolean, hooks: string[],
 *   decisions: number, failures: number, disagreements: number, skipped: number, nanoseconds: number}} Plugin
 * @typedef {{plugin: string, shadow: boolean, verdict: unknown, said: string, failed: boolean, disagrees: boolean,
 *   reason: string}} Step
 * @typedef {{time: string, call: string, hook: string, target: string, question: object, steps: Step[]}} Decision
 * @typedef {{id: string, time: string, caller: string, target: string, status: number, outcome: string,
 *   setup_seconds: number}} Call
 * @typedef {{time: string, sent: boolean, peer: string, party: ?string, label: string, status: ?number,
 *   warning: ?string, text: string}} Message
 * @typedef {{call: Call, messages: Message[], decisions: Decision[]}} Ladder
 * @typedef {{file: string, user: string, talker: string, group: ?string, subject: ?string, time: string}} Recording
 */

export class NeedsToken extends Error {}

/**
 * @param {string} method
 * @param {string[]} segments
 * @param {{body?: BodyInit, search?: string}} [options]
 * @returns {Promise<Response>}
 */
export async function request(method, segments, { body, search } = {}) {
  const token = sessionStorage.getItem("token");
  const query = search ? `?${new URLSearchParams({ search })}` : "";
  const response = await fetch(`api/v1/${segments.map(encodeURIComponent).join("/")}${query}`, {
    method,
    body,
    headers: token ? { Authorization: `Bearer ${token}` } : {},
  }).catch(() => Promise.reject(new Error("The server does not answer.")));
  if (response.status === 401) throw new NeedsToken(token ? "That token is not the right one." : "");
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({ error: response.statusText }));
  throw new Error(problem.error);
}

/**
 * @param {string[]} segments
 * @param {string} [search]
 * @returns {Promise<any>}
 */
export async function get(segments, search) {
  return (await request("GET", segments, { search })).json();
}
