// Opus packets to the loudspeaker, each at its time. One that is missing leaves silence.

/** @import {SoundPacket} from "../receive/sound-buffer.js" */
import { SAMPLE_RATE } from "../receive/sound-buffer.js";
import { now } from "./presenter.js";

const MOST_DRIFT = 0.03; // seconds by which sound may stray from its time, so as to stay unbroken

export class SoundPlayer {
  #context = new AudioContext({ sampleRate: SAMPLE_RATE });
  #gain = new GainNode(this.#context);
  #decoder;
  /** Of each packet in the decoder, whose own timestamps close up over a gap. @type {{start: number, origin: number}[]} */
  #decoding = [];
  #origin = -Infinity; // of sample 0, on the context's clock
  #scheduledUntil = 0;

  /** @param {(error: Error) => void} onError */
  constructor(onError) {
    this.#gain.connect(this.#context.destination);
    this.#decoder = new AudioDecoder({ output: (data) => this.#schedule(data), error: onError });
    this.#decoder.configure({ codec: "opus", sampleRate: SAMPLE_RATE, numberOfChannels: 2 });
  }

  /** Seconds from here to the ear. */
  get latency() {
    return this.#context.baseLatency + (this.#context.outputLatency || 0);
  }

  /** A page may make no sound until its visitor has touched it. */
  get isBlocked() {
    return this.#context.state === "suspended" && !navigator.userActivation?.hasBeenActive;
  }

  /** @param {number} volume */
  set volume(volume) {
    this.#gain.gain.setTargetAtTime(volume, this.#context.currentTime, 0.005);
    if (volume) this.#context.resume().catch(() => {});
  }

  /** @param {SoundPacket[]} packets @param {number} origin When sample 0 is to be heard. */
  play(packets, origin) {
    for (const { start, payload } of this.#decoder.state === "configured" ? packets : []) {
      this.#decoding.push({ start, origin });
      this.#decoder.decode(new EncodedAudioChunk({ type: "key", timestamp: (1e6 * start) / SAMPLE_RATE, data: payload }));
    }
  }

  close() {
    if (this.#decoder.state !== "closed") this.#decoder.close();
    this.#context.close();
  }

  /** @param {AudioData} data */
  #schedule(data) {
    const { numberOfFrames: length, numberOfChannels } = data;
    const buffer = new AudioBuffer({ length, numberOfChannels, sampleRate: SAMPLE_RATE });
    for (let planeIndex = 0; planeIndex < numberOfChannels; planeIndex++) {
      data.copyTo(buffer.getChannelData(planeIndex), { planeIndex, format: "f32-planar" });
    }
    data.close();
    const packet = this.#decoding.shift();
    if (!packet || this.#context.state !== "running") return;
    const wanted = packet.origin - now() + this.#context.currentTime - this.latency;
    if (Math.abs(wanted - this.#origin) > MOST_DRIFT) this.#origin = Math.round(wanted * SAMPLE_RATE) / SAMPLE_RATE;
    const at = this.#origin + packet.start / SAMPLE_RATE;
    // When the delay falls, packets are left out until the sound has caught up, so that no two are heard at once.
    if (at < this.#context.currentTime || at + buffer.duration / 2 < this.#scheduledUntil) return;
    this.#scheduledUntil = at + buffer.duration;
    const source = new AudioBufferSourceNode(this.#context, { buffer });
    source.connect(this.#gain);
    source.start(at);
  }
}
