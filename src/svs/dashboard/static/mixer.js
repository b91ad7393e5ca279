// Plays several takes of a song from one clock. All of them run, and a switch only changes which is heard.

const FADE_SECONDS = 0.003; // the time constant of a switch: without it, one would click
const LEAD_SECONDS = 0.03; // every take must be scheduled before the first begins

let context;

export class Mixer {
  #takes = [];
  #sources = [];
  #offset = 0; // the position at `#startedAt`, or while paused
  #startedAt = 0;
  #heard = 0;
  playing = false;

  constructor(seconds) {
    this.seconds = seconds;
    context ??= new AudioContext();
  }

  async load(addresses) {
    const buffers = await Promise.all(
      addresses.map(async (address) => context.decodeAudioData(await (await fetch(address)).arrayBuffer())),
    );
    this.#takes = buffers.map((buffer, index) => {
      const volume = new GainNode(context, { gain: Number(index === this.#heard) });
      volume.connect(context.destination);
      return { buffer, volume };
    });
    if (this.playing) this.#start();
  }

  get position() {
    if (!this.#sources.length) return this.#offset;
    return (this.#offset + Math.max(context.currentTime - this.#startedAt, 0)) % this.seconds;
  }

  hear(heard) {
    this.#heard = heard;
    this.#takes.forEach(({ volume }, index) => {
      volume.gain.setTargetAtTime(Number(index === heard), context.currentTime, FADE_SECONDS);
    });
  }

  // Before the takes are loaded, it begins as soon as they are.
  play() {
    this.playing = true;
    context.resume();
    this.#start();
  }

  pause() {
    this.playing = false;
    this.#stop();
  }

  seek(position) {
    this.#stop();
    this.#offset = Math.min(Math.max(position, 0), this.seconds);
    if (this.playing) this.#start();
  }

  close() {
    this.pause();
    for (const { volume } of this.#takes) volume.disconnect();
  }

  #start() {
    this.#startedAt = context.currentTime + LEAD_SECONDS;
    this.#sources = this.#takes.map(({ buffer, volume }) => {
      const source = new AudioBufferSourceNode(context, { buffer, loop: true });
      source.connect(volume);
      source.start(this.#startedAt, this.#offset);
      return source;
    });
  }

  #stop() {
    this.#offset = this.position;
    for (const source of this.#sources) source.stop();
    this.#sources = [];
  }
}
