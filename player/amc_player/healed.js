// Playing by amcstream's own protocol: datagrams over WebTransport, and WebCodecs to decode.

/** @import {RemoteSession} from "./api.js" */
/** @import {Playback, Setting} from "./playback.js" */
/** @import {TimedDue} from "./receive/receiver.js" */
/** @import {Description} from "./wire/messages.js" */
import { ServerError } from "./api.js";
import { Connection, checkBrowser, openSession } from "./connection.js";
import { DecoderDelay } from "./decode/delay.js";
import { configOf } from "./decode/frames.js";
import { parameterSetsOf } from "./decode/parameter-sets.js";
import { ConcealingDecoder } from "./decode/pictures.js";
import { now, Presenter } from "./decode/presenter.js";
import { SoundPlayer } from "./decode/sound.js";
import { UnsupportedError } from "./playback.js";
import { Receiver } from "./receive/receiver.js";
import { modulo } from "./wire/numbers.js";
import { structureOf } from "./wire/structure.js";

/** @implements {Playback} */
export class HealedPlayback {
  /** @type {RemoteSession | null} */
  session = null;
  /** @type {Description | null} */
  description = null;
  #setting;
  #delay = new DecoderDelay();
  #presenter;
  #closing = new AbortController();
  /** @type {Receiver | undefined} */
  #receiver;
  /** @type {ConcealingDecoder | undefined} */
  #decoder;
  /** @type {SoundPlayer | undefined} */
  #sound;
  /** @type {Connection | undefined} */
  #connection;
  #timer = 0;
  #timerAt = Infinity;
  #interval = 0;
  #jumps = 0; // pictures from before this many seeks are no longer wanted
  #held = 0;
  #isFinishing = false;

  /** @param {Setting} setting */
  constructor(setting) {
    this.#setting = setting;
    this.#presenter = new Presenter(setting.canvas, this.#delay);
  }

  get isSoundBlocked() {
    return Boolean(this.#sound?.isBlocked);
  }

  get buffered() {
    return this.#receiver?.buffered ?? 0;
  }

  async open() {
    checkBrowser("VideoDecoder", "AudioDecoder");
    const { api, position, viewer, onError } = this.#setting;
    const { session, description } = await openSession(this.#setting, this.#closing.signal);
    this.session = session;
    this.description = description;
    this.#interval = description.rateDenominator / description.rateNumerator;
    const connection = new Connection(api.root.hostname, description, this.#closing.signal);
    this.#connection = connection;
    const [structure] = await Promise.all([
      structureOf(description),
      connection.ready,
      checkDecodable(description),
      position && this.seek(position),
    ]);
    this.#closing.signal.throwIfAborted();
    // A browser takes back the decoders of a page that is long idle.
    const onFault = (/** @type {Error} */ { name, message }) =>
      onError(
        name === "QuotaExceededError" ? new ServerError("the decoder was idle") : new UnsupportedError(`decoding failed: ${message}`),
      );
    this.#decoder = new ConcealingDecoder(description, structure, onFault);
    this.#sound = description.sound ? new SoundPlayer(onFault) : undefined;
    this.#receiver = new Receiver(description, structure, viewer, now());
    this.#read(connection, this.#receiver);
  }

  async pause() {
    this.#receiver?.clock.hold(now());
    return this.session?.send("pause");
  }

  async resume() {
    this.#receiver?.clock.release();
    return this.session?.send("resume");
  }

  /** @param {number} position */
  async seek(position) {
    this.#jumps++;
    return this.session?.send("seek", { position });
  }

  /** @param {number} volume */
  setVolume(volume) {
    if (this.#sound) this.#sound.volume = volume;
  }

  /** @returns {[string, string][]} */
  figures() {
    const { drawn, dropped } = this.#presenter;
    return [
      ["Transport", "WebTransport"],
      ["Picture", `${this.#setting.canvas.width}×${this.#setting.canvas.height}`],
      ["Shown, held, dropped", `${drawn}, ${this.#held}, ${dropped}`],
      ["Decoder delay", `${Math.round(1000 * this.#delay.seconds)} ms`],
      ["Macroblocks concealed", `${this.#decoder?.concealed ?? 0}`],
    ];
  }

  close() {
    if (this.#closing.signal.aborted) return;
    this.#closing.abort();
    clearTimeout(this.#timer);
    for (const part of [this.#presenter, this.#decoder, this.#sound]) part?.close();
  }

  /** When the connection breaks, the receiver plays what it has, and then notices the silence. @param {Connection} connection @param {Receiver} receiver */
  #read(connection, receiver) {
    this.#poll();
    connection.read((datagram) => {
      receiver.receive(datagram, now());
      // Off screen, timers are slow, but datagrams are not.
      if (this.#presenter.isOffScreen) this.#poll();
      else this.#wakeBy(receiver.deadline);
    });
  }

  /** @param {number} deadline */
  #wakeBy(deadline) {
    if (deadline >= this.#timerAt) return;
    clearTimeout(this.#timer);
    this.#timerAt = deadline;
    this.#timer = setTimeout(() => this.#poll(), Math.ceil(1000 * Math.max(deadline - now(), 0)));
  }

  #poll() {
    const receiver = this.#receiver;
    if (!receiver || this.#closing.signal.aborted || this.#isFinishing) return;
    clearTimeout(this.#timer);
    this.#timerAt = Infinity;
    const { feedback, dues } = receiver.poll(now());
    if (feedback) this.#connection?.send(feedback);
    for (const due of dues) this.#play(due);
    if (receiver.isFinished && this.#isCurrent(receiver.jumps)) this.#finish();
    else if (now() >= receiver.lostAt) this.#setting.onError(new ServerError("the stream has stopped"));
    else this.#wakeBy(receiver.deadline);
  }

  /** @param {number} jumps */
  #isCurrent(jumps) {
    return modulo(jumps - this.#jumps, 256) < 128;
  }

  /** Pictures wait for the sound device too. */
  get #soundLatency() {
    return this.#sound?.latency ?? 0;
  }

  /** @param {TimedDue} due */
  async #play(due) {
    const { shown } = due;
    const at = due.at + this.#soundLatency;
    const isWanted = shown && this.#isCurrent(shown.jumps);
    if (isWanted) {
      this.#jumps = shown.jumps; // the server may have made some of its own
      this.#sound?.play(due.sound, at + this.#delay.seconds - shown.tick * this.#interval);
    }
    const frame = await this.#decoder?.show(due, this.#delay.isBehind);
    if (frame) this.#delay.measure(now() - due.at);
    if (!isWanted) frame?.close();
    else if (!frame) this.#held++;
    else this.#presenter.add(frame, at, () => this.#isCurrent(shown.jumps) && this.#setting.onPicture(shown.display * this.#interval));
  }

  async #finish() {
    this.#isFinishing = true;
    await this.#decoder?.flush();
    setTimeout(this.#setting.onEnd, 1000 * (this.#delay.seconds + this.#soundLatency + 2 * this.#interval));
  }
}

/** @param {Description} description */
async function checkDecodable(description) {
  if (description.unusualFeature) throw new Error(`browsers cannot decode ${description.unusualFeature}`);
  const config = configOf(parameterSetsOf(description));
  if (!(await VideoDecoder.isConfigSupported(config)).supported) throw new UnsupportedError(`this browser does not decode ${config.codec}`);
}
