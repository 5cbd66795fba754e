// The microphone, the loudspeaker, and the WebRTC connection that stays up between calls.

/** How many calls can be heard at once. */
const TRACKS = 4;
const FIRST_PATIENCE_MS = 4000;
const LONGEST_PATIENCE_MS = 16000;
/** A connection that has gone quiet may come back by itself, if it does so soon. */
const QUIET_PATIENCE_MS = 500;
/** Silence pushes the last words out of the encoder. They would otherwise open the next burst, in whatever call. */
const FLUSH_MS = 40;

export class Speech {
  /** @type {"asking" | "ready" | "refused" | "missing"} */
  microphone = "asking";
  isConnected = false;
  /** It has failed to connect at least once since it was last up. */
  isStruggling = false;
  /** The browser plays nothing until the user has touched the page. */
  isMuted = false;
  /** @type {RTCPeerConnection | null} */
  #peer = null;
  /** @type {MediaStreamTrack | null} */
  #track = null;
  #isSending = false;
  #isStopped = false;
  #unanswered = 0;
  #patience = FIRST_PATIENCE_MS;
  #timer = 0;
  #speakers = Array.from({ length: TRACKS }, () => new Audio());

  /**
   * @param {(message: object) => void} send
   * @param {() => void} onChange
   */
  constructor(send, onChange) {
    this.send = send;
    this.onChange = onChange;
    this.openMicrophone();
    const retry = () => this.microphone !== "ready" && this.openMicrophone();
    navigator.mediaDevices?.addEventListener("devicechange", retry);
    const permission = navigator.permissions?.query({ name: /** @type {PermissionName} */ ("microphone") });
    permission?.then((status) => (status.onchange = () => status.state === "granted" && retry()), () => {});
  }

  /** It is kept open, since opening it takes longer than a first syllable. Nothing is sent until `transmit`. */
  async openMicrophone() {
    if (this.#isStopped) return;
    try {
      const [track] = (await navigator.mediaDevices.getUserMedia({ audio: true })).getAudioTracks();
      if (this.#isStopped) return track.stop();
      this.#track?.stop();
      [this.#track, this.microphone] = [track, "ready"];
      track.onended = () => this.openMicrophone();
      this.#route();
      this.unmute();
      // Some browsers offer their real addresses only to a page that has the microphone.
      if (this.#peer && this.isStruggling) this.#offer();
    } catch (error) {
      this.microphone = error instanceof DOMException && /NotAllowed|Security/.test(error.name) ? "refused" : "missing";
    }
    this.onChange();
  }

  /** @param {boolean} isSending */
  transmit(isSending) {
    if (isSending === this.#isSending) return;
    this.#isSending = isSending;
    this.#route();
  }

  #route() {
    if (this.#track) this.#track.enabled = this.#isSending;
    const attach = () => this.#peer?.getTransceivers()[0].sender.replaceTrack(this.#isSending ? this.#track : null).catch(() => {});
    if (this.#isSending) attach();
    else setTimeout(attach, FLUSH_MS);
  }

  unmute() {
    const played = this.#speakers.filter((speaker) => speaker.srcObject).map((speaker) => speaker.play());
    this.isMuted = false;
    Promise.all(played).catch((error) => {
      this.isMuted = error.name === "NotAllowedError";
      this.onChange();
    });
  }

  /** For each new WebSocket, since the server drops the connection that went with the last. */
  connect() {
    [this.#unanswered, this.#patience] = [0, FIRST_PATIENCE_MS];
    this.#offer();
  }

  async #offer() {
    this.disconnect();
    const peer = (this.#peer = new RTCPeerConnection({ bundlePolicy: "max-bundle" }));
    this.#speakers.forEach((speaker, position) => {
      const line = peer.addTransceiver("audio", { direction: position === 0 ? "sendrecv" : "recvonly" });
      line.setCodecPreferences?.(RTCRtpReceiver.getCapabilities("audio")?.codecs.filter(({ mimeType }) => mimeType === "audio/opus") ?? []);
      speaker.srcObject = new MediaStream([line.receiver.track]);
    });
    this.#route();
    this.unmute();
    this.#retryAfter(this.#patience);
    peer.onconnectionstatechange = () => {
      const wasConnected = this.isConnected;
      this.isConnected = peer.connectionState === "connected";
      if (this.isConnected) {
        clearTimeout(this.#timer);
        [this.isStruggling, this.#patience] = [false, FIRST_PATIENCE_MS];
      } else if (wasConnected) {
        this.#retryAfter(QUIET_PATIENCE_MS);
      }
      this.onChange();
    };
    await peer.setLocalDescription();
    if (peer !== this.#peer) return;
    this.#unanswered++;
    this.send({ type: "offer", sdp: peer.localDescription?.sdp });
  }

  /** @param {number} milliseconds */
  #retryAfter(milliseconds) {
    clearTimeout(this.#timer);
    this.#timer = window.setTimeout(() => {
      this.isStruggling = milliseconds > QUIET_PATIENCE_MS;
      if (this.isStruggling) this.#patience = Math.min(this.#patience * 2, LONGEST_PATIENCE_MS);
      this.#offer();
      this.onChange();
    }, milliseconds);
  }

  /** Answers come in the order of the offers, and only the last is for this connection. @param {string} sdp */
  takeAnswer(sdp) {
    if (--this.#unanswered === 0) this.#peer?.setRemoteDescription({ type: "answer", sdp }).catch(() => {});
  }

  disconnect() {
    clearTimeout(this.#timer);
    this.#peer?.close();
    [this.#peer, this.isConnected] = [null, false];
  }

  stop() {
    this.#isStopped = true;
    this.disconnect();
    this.#track?.stop();
  }
}
