// The user's own emergency, which is raised again and again until it has reached someone.

import { play } from "./tones.js";

/** The wait after the first failure, which doubles up to the longest. */
const FIRST_RETRY_MS = 2000;
const LONGEST_RETRY_MS = 16000;

export class Emergency {
  /** Where it is to be raised. It is kept after sending, since a connection may be dead without our knowing. @type {{call?: string, group?: string} | null} */
  wanted = null;
  /** Why it has not gone through. @type {string | null} */
  failure = null;
  #retry = FIRST_RETRY_MS;
  #timer = 0;

  /** @param {(message: object) => void} send */
  constructor(send) {
    this.send = send;
  }

  /** One that is wanted already goes first. @param {{call?: string, group?: string}} [place] */
  raise(place) {
    this.wanted ??= place ?? null;
    if (this.wanted) this.send({ type: "raise-crisis", ...this.wanted });
  }

  /** @param {string} reason @param {string} [group] Where to try, if talking in a crisis group has raised it. */
  fail(reason, group) {
    if (!this.failure) play("denied");
    this.failure = reason;
    this.wanted ??= { group };
    clearTimeout(this.#timer);
    this.#timer = window.setTimeout(() => this.raise(), this.#retry);
    this.#retry = Math.min(this.#retry * 2, LONGEST_RETRY_MS);
  }

  /** It has reached someone, or the user has given up. */
  settle() {
    clearTimeout(this.#timer);
    [this.failure, this.wanted, this.#retry] = [null, null, FIRST_RETRY_MS];
  }
}
