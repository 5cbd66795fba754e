// Runs in the radio's page, before its own scripts, for tests/bench/press.rs. It stands in for the microphone, says two
// tones from the moment of a press, and notes when the browser plays them. It can also join two browsers directly.

{
  const { AudioContext, MediaStreamTrackProcessor, RTCPeerConnection, KeyboardEvent, navigator, setTimeout } = globalThis;
  const [SYLLABLE_HZ, SYLLABLE_SECONDS, REST_HZ, SPEECH_SECONDS, HOLD_MS] = [600, 0.1, 1800, 0.4, 900];
  const LOUD = 0.1;
  const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

  let microphone, direct, heard;
  const openDevice = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
  navigator.mediaDevices.getUserMedia = async (wanted) => {
    // A page that has the real one may play sound untouched.
    globalThis.device = await openDevice(wanted);
    microphone ??= new AudioContext({ sampleRate: 48000 }).createMediaStreamDestination();
    // A stream with no source gives no frames, but a microphone never stops.
    const hush = microphone.context.createConstantSource();
    hush.offset.value = 0;
    hush.connect(microphone);
    hush.start();
    return microphone.stream.clone();
  };

  function say() {
    const tone = microphone.context.createOscillator();
    const { currentTime } = microphone.context;
    tone.frequency.value = SYLLABLE_HZ;
    tone.frequency.setValueAtTime(REST_HZ, currentTime + SYLLABLE_SECONDS);
    tone.connect(microphone);
    tone.start();
    tone.stop(currentTime + SPEECH_SECONDS);
  }

  /** The two tones are told apart by the length of each half wave. */
  async function watch(reader, result) {
    let [since, wasAbove] = [0, false];
    for (let frame; (frame = (await reader.read()).value); frame.close()) {
      const samples = new Float32Array(frame.numberOfFrames);
      frame.copyTo(samples, { planeIndex: 0, format: "f32-planar" });
      for (const sample of samples) {
        since += 1000 / frame.sampleRate;
        if (Math.abs(sample) < LOUD || sample > 0 === wasAbove) continue;
        result.at ??= Date.now();
        if (Math.abs(since * SYLLABLE_HZ / 500 - 1) < 0.3) result.syllable += since;
        [since, wasAbove] = [0, sample > 0];
      }
    }
  }

  async function describe() {
    await direct.setLocalDescription();
    while (direct.iceGatheringState !== "complete") await sleep(20);
    return direct.localDescription.toJSON();
  }

  globalThis.stopwatch = {
    offer() {
      direct = new RTCPeerConnection();
      direct.addTrack(microphone.stream.getAudioTracks()[0].clone()).track.enabled = false;
      return describe();
    },
    async answer(offer) {
      direct = new RTCPeerConnection();
      await direct.setRemoteDescription(offer);
      direct.player = globalThis.document.createElement("audio");
      direct.player.srcObject = new globalThis.MediaStream([direct.getReceivers()[0].track]);
      direct.player.play();
      return describe();
    },
    async connect(answer) {
      await direct.setRemoteDescription(answer);
      while (direct.connectionState !== "connected") await sleep(20);
    },
    listen(way) {
      const peer = way === "direct" ? direct : globalThis.seen.peers.findLast((peer) => peer !== direct);
      // Calls borrow the first track that is free, and here there is only one call at a time.
      const track = peer.getReceivers()[0].track.clone();
      heard = { track, result: { at: null, syllable: 0 } };
      watch(new MediaStreamTrackProcessor({ track, maxBufferSize: 100 }).readable.getReader(), heard.result);
      return sleep(100);
    },
    /** A direct connection never stops sending, and its button only unmutes. Returns the time of the press. */
    async talk(way) {
      const hold = (isDown) => {
        if (way === "direct") direct.getSenders()[0].track.enabled = isDown;
        else globalThis.dispatchEvent(new KeyboardEvent(isDown ? "keydown" : "keyup", { key: " " }));
      };
      const pressedAt = Date.now();
      say();
      hold(true);
      await sleep(HOLD_MS);
      hold(false);
      return pressedAt;
    },
    heard() {
      heard.track.stop();
      return heard.result;
    },
  };
}
