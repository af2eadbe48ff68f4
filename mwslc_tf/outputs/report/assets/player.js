const LOOK_AHEAD_S = 4; // A tab in the background runs its timers only once a second.
const START_DELAY_S = 0.05;
const FADE_S = 0.02;
const IDLE_MS = 5000;

/** Plays the page's MP3 clips on one Web Audio clock, and decodes only those that will soon be heard. */
class Player {
  #clips;
  #marginS;
  #context = null;
  #buffers = new Map(); // This holds a promise of each decoded clip near the position.
  #run = null; // A run lasts from a start or a seek until the next pause or seek.
  #startS = 0;
  #heard = [];
  #idleTimer = 0;

  onChange = () => {};
  onFailure = () => {};

  constructor(clipElements, seconds, marginS) {
    this.seconds = seconds;
    this.#marginS = marginS;
    this.#clips = clipElements.map((element) => ({ element, ...timesOf(element) }));
  }

  get isPlaying() {
    return this.#run !== null;
  }

  /** The position in seconds. It stands still until the first clips of a run are decoded. */
  get position() {
    if (this.#run?.originS === undefined) return this.#startS;
    return clamp(this.#context.currentTime - this.#run.originS, this.#startS, this.seconds);
  }

  /** Let only those tracks sound whose element in `heard` is true. */
  hear(heard) {
    this.#heard = heard;
    this.#run?.gains.forEach(({ gain }, track) => this.#glide(gain, Number(heard[track])));
  }

  toggle() {
    if (this.isPlaying) this.#stop();
    else this.#start(this.#startS < this.seconds ? this.#startS : 0);
    this.onChange();
  }

  seek(timeS) {
    const wasPlaying = this.isPlaying;
    this.#stop();
    this.#startS = clamp(timeS, 0, this.seconds);
    if (wasPlaying && this.#startS < this.seconds) this.#start(this.#startS);
    this.onChange();
  }

  async #start(timeS) {
    this.#startS = timeS;
    try {
      // Without this, an iPhone whose ringer is off stays silent.
      if (navigator.audioSession) navigator.audioSession.type = "playback";
      const context = (this.#context ??= new AudioContext({ latencyHint: "balanced" }));
      const output = new GainNode(context, { gain: 0 });
      const gains = this.#heard.map((isHeard) => new GainNode(context, { gain: Number(isHeard) }));
      const run = (this.#run = { output, gains, scheduled: new Set(), sources: new Set() });
      gains.forEach((gain) => gain.connect(output));
      output.connect(context.destination);
      await Promise.all([context.resume(), ...this.#upcoming().map((clip) => this.#decoded(clip))]);
      if (run !== this.#run) return;
      run.originS = context.currentTime + START_DELAY_S - timeS;
      output.gain.setTargetAtTime(1, run.originS + timeS, FADE_S / 4);
      run.timer = setInterval(() => this.#advance(run), 100);
      this.#advance(run);
    } catch (error) {
      this.#fail(error);
    }
  }

  #stop() {
    const run = this.#run;
    if (run === null) return;
    this.#startS = this.position;
    this.#run = null;
    clearInterval(run.timer);
    run.output.gain.cancelScheduledValues(this.#context.currentTime);
    this.#glide(run.output.gain, 0);
    run.sources.forEach((source) => source.stop(this.#context.currentTime + 2 * FADE_S));
    setTimeout(() => run.output.disconnect(), 500);
    // A running context would keep the sound device awake.
    clearTimeout(this.#idleTimer);
    this.#idleTimer = setTimeout(() => this.isPlaying || this.#context.suspend(), IDLE_MS);
  }

  /** Schedule the clips that are due, forget the others, and stop at the end. */
  #advance(run) {
    const upcoming = this.#upcoming();
    for (const clip of this.#buffers.keys()) if (!upcoming.includes(clip)) this.#buffers.delete(clip);
    for (const clip of upcoming.filter((clip) => !run.scheduled.has(clip))) {
      run.scheduled.add(clip);
      this.#schedule(run, clip).catch((error) => this.#fail(error));
    }
    if (this.position >= this.seconds) this.toggle();
  }

  #upcoming() {
    const position = this.position;
    return this.#clips.filter((clip) => clip.endS > position && clip.startS < position + LOOK_AHEAD_S);
  }

  /** Play the clip at its time. It fades in from its start, while the clip before it fades out from that same time. */
  async #schedule(run, clip) {
    const buffer = await this.#decoded(clip);
    if (run !== this.#run) return;
    const [start, end] = [run.originS + clip.startS, run.originS + clip.endS];
    const when = Math.max(start, run.originS + this.#startS, this.#context.currentTime);
    if (when >= end) return;
    const source = new AudioBufferSourceNode(this.#context, { buffer });
    const fader = new GainNode(this.#context, { gain: 0 });
    fader.gain.setValueAtTime(0, when).linearRampToValueAtTime(1, when + FADE_S);
    const fadeOut = Math.max(end, when + FADE_S);
    fader.gain.setValueAtTime(1, fadeOut).linearRampToValueAtTime(0, fadeOut + FADE_S);
    source.connect(fader).connect(run.gains[clip.track]);
    source.start(when, this.#marginS + when - start);
    source.stop(fadeOut + FADE_S);
    run.sources.add(source);
    source.onended = () => {
      run.sources.delete(source);
      fader.disconnect();
    };
  }

  #decoded(clip) {
    if (!this.#buffers.has(clip)) {
      this.#buffers.set(clip, this.#context.decodeAudioData(bytesOf(clip.element.textContent).buffer));
    }
    return this.#buffers.get(clip);
  }

  #glide(parameter, value) {
    parameter.setTargetAtTime(value, this.#context.currentTime, FADE_S / 4);
  }

  #fail(error) {
    this.#stop();
    this.onChange();
    this.onFailure(error);
  }
}

function clamp(value, lowest, highest) {
  return Math.min(Math.max(value, lowest), highest);
}

function timesOf({ dataset }) {
  return { track: Number(dataset.track), startS: Number(dataset.start), endS: Number(dataset.end) };
}

function bytesOf(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return bytes;
}
