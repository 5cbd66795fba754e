// The WebSocket, which is made again whenever it breaks or falls silent.

/** After this much silence the server is pinged, and after as much again a second connection is tried. */
const QUIET_MS = 1200;
/** After this much, the first is given up even if there is no second. */
const LOST_MS = 5000;
/** Attempts overlap, so that one which hangs on a dead network does not hold up the next. */
const ATTEMPT_GAP_MS = 1000;
const SLOW_ATTEMPT_GAP_MS = 3000;
const QUICK_ATTEMPTS = 20;
const ATTEMPT_LIFE_MS = 10000;
const MAX_ATTEMPTS = 3;

export class Connection {
  /** @type {WebSocket | null} */
  #socket = null;
  /** Each with when it began. @type {Map<WebSocket, number>} */
  #attempts = new Map();
  #failures = 0;
  #nextAttempt = 0;
  #heardAt = 0;
  /** When the ping that is unanswered was sent. @type {number | null} */
  #pingedAt = null;
  #timer = 0;
  #stopped = new AbortController();

  /**
   * @param {() => object} hello Gives the first message of each connection.
   * @param {(message: any) => void} onMessage
   * @param {() => void} onLost
   */
  constructor(hello, onMessage, onLost) {
    this.hello = hello;
    this.onMessage = onMessage;
    this.onLost = onLost;
    this.#timer = window.setInterval(() => this.#watch(), 200);
    const hurry = () => {
      [this.#failures, this.#nextAttempt, this.#heardAt] = [0, 0, -Infinity];
      this.#watch();
    };
    addEventListener("online", hurry, { signal: this.#stopped.signal });
    document.addEventListener("visibilitychange", hurry, { signal: this.#stopped.signal });
    this.#watch();
  }

  /** @param {object} message */
  send(message) {
    if (this.#socket?.readyState === WebSocket.OPEN) this.#socket.send(JSON.stringify(message));
  }

  stop() {
    clearInterval(this.#timer);
    this.#stopped.abort();
    this.#dropAttempts();
    this.#dropSocket();
  }

  #watch() {
    const now = performance.now();
    if (this.#socket && this.#pingedAt === null && now - this.#heardAt > QUIET_MS) {
      this.#pingedAt = now;
      this.send({ type: "ping" });
    }
    const unanswered = now - (this.#pingedAt ?? now);
    if (this.#socket && unanswered > LOST_MS) this.#lose();
    if ((!this.#socket || unanswered > QUIET_MS) && now >= this.#nextAttempt) this.#attempt(now);
  }

  /** @param {number} now */
  #attempt(now) {
    // The oldest is left alone for a while, since on a slow network it is the nearest to success.
    const [oldest, ...younger] = this.#attempts;
    const stale = oldest && now - oldest[1] > ATTEMPT_LIFE_MS ? oldest : younger[younger.length - MAX_ATTEMPTS + 1];
    if (stale) this.#drop(stale[0]);
    const gap = this.#failures++ < QUICK_ATTEMPTS ? ATTEMPT_GAP_MS : SLOW_ATTEMPT_GAP_MS;
    this.#nextAttempt = now + gap * (0.75 + Math.random() / 2);
    const socket = new WebSocket(new URL("api/v1/radio", location.href).href.replace(/^http/, "ws"));
    this.#attempts.set(socket, now);
    socket.onclose = () => (socket === this.#socket ? this.#lose() : this.#failed(socket));
    socket.onopen = () => {
      this.#attempts.delete(socket);
      this.#dropAttempts();
      if (this.#socket) this.#lose();
      // Until the server has answered this, nothing else is sent and no other connection is tried.
      [this.#socket, this.#heardAt, this.#pingedAt] = [socket, Infinity, null];
      this.send(this.hello());
      setTimeout(() => socket === this.#socket && this.#heardAt === Infinity && this.#lose(), ATTEMPT_LIFE_MS);
    };
    socket.onmessage = ({ data }) => {
      const message = JSON.parse(data);
      [this.#heardAt, this.#pingedAt] = [performance.now(), null];
      if (message.type === "pong") this.#failures = 0;
      this.#dropAttempts();
      this.onMessage(message);
    };
  }

  /** @param {WebSocket} socket */
  #failed(socket) {
    this.#attempts.delete(socket);
    if (!this.#socket) this.onLost();
  }

  #lose() {
    this.#dropSocket();
    this.onLost();
  }

  /** @param {WebSocket} socket */
  #drop(socket) {
    this.#attempts.delete(socket);
    socket.onopen = socket.onmessage = socket.onclose = null;
    // The code tells the server that we mean to come back.
    socket.close(this.#stopped.signal.aborted ? 1000 : 4000);
  }

  #dropAttempts() {
    for (const socket of this.#attempts.keys()) this.#drop(socket);
  }

  #dropSocket() {
    if (this.#socket) this.#drop(this.#socket);
    this.#socket = null;
  }
}
