// Keeping a store supplied, through as many sessions as it takes.
//
// One session at a time writes to the store. When it falls silent, others are tried beside it, since
// the link may only be out for a while. The first of them all to answer is kept.

/** @import {RemoteSession, TitleApi} from "./api.js" */
/** @import {SessionOptions} from "./engine.js" */
/** @import {Playout, Standing} from "./groups/receiver.js" */
/** @import {Bytes} from "./wire/bytes.js" */
/** @import {Description} from "./wire/messages.js" */
import { Alarm } from "./alarm.js";
import { ServerError } from "./api.js";
import { Connection, openSession } from "./connection.js";
import { now } from "./decode/presenter.js";
import { GroupReceiver } from "./groups/receiver.js";
import { UnsupportedError } from "./playback.js";

/**
 * @typedef {object} Supplied What the sessions supply.
 * @property {() => SessionOptions} options
 * @property {(description: Description) => Standing} standingFor It throws if the session is of no use.
 * @property {(description: Description) => Promise<Playout>} playoutFor
 * @property {() => void} onSession
 * @property {() => void} onDatagram
 * @property {() => void} onFailure
 *
 * @typedef {{closing: AbortController, session: RemoteSession, connection: Connection, receiver: GroupReceiver, isBroken: boolean}} Link
 */

// TCP waits ever longer between its own tries, so a new request is the first to find that the link is back.
const TRY_INTERVAL = 1.5;
const RETRY_PATIENCE_MS = 7000; // So the tries stay within the six connections that a browser allows.

export class Sessions {
  /** Why the last try failed, until a session answers. @type {Error | null} */
  failure = null;
  heardAt = -Infinity;
  #api;
  #supplied;
  /** @type {Link | null} */
  #link = null;
  /** @type {Set<AbortController>} */
  #tries = new Set();
  /** The try that has been answered, and is shaking hands. @type {AbortController | null} */
  #answered = null;
  #nextTryAt = 0;
  /** @type {string | null} */
  #triedToken = null;
  #alarm = new Alarm(() => this.report());

  /** @param {TitleApi} api @param {Supplied} supplied */
  constructor(api, supplied) {
    this.#api = api;
    this.#supplied = supplied;
  }

  get session() {
    return this.#link?.session ?? null;
  }

  get hasConnected() {
    return this.heardAt > -Infinity;
  }

  get isAlive() {
    return this.#link !== null && !this.#link.isBroken && !this.#link.receiver.isQuiet(now());
  }

  /** Whether the failure is one that trying again with the same token would not mend. */
  get isRefused() {
    const mayPass = this.failure instanceof ServerError && this.failure.mayPass;
    return this.failure !== null && !mayPass && this.#api.token === this.#triedToken;
  }

  /** Opens a session, unless one is alive or it is too soon to try again. */
  ensure() {
    if (this.isAlive || this.isRefused || now() < this.#nextTryAt) return;
    // A server that has never answered may be busy preparing the title.
    const isAwaited = this.hasConnected ? this.#answered !== null && this.#tries.has(this.#answered) : this.#tries.size > 0;
    if (isAwaited) return;
    this.#nextTryAt = now() + TRY_INTERVAL;
    if (this.#api.token !== this.#triedToken) this.failure = null;
    this.#triedToken = this.#api.token;
    this.#try();
  }

  /** Call it when a refusal may no longer hold. */
  forgive() {
    if (this.isRefused) this.failure = null;
  }

  /** Sends a report if one is due. */
  report() {
    if (!this.#link || this.#link.isBroken) return;
    const { receiver, connection } = this.#link;
    const report = receiver.poll(now());
    if (report) connection.send(report);
    this.#alarm.ringBy(receiver.deadline);
  }

  /** Ends every session. `ensure` may open another. */
  release() {
    this.#keepOnly(null);
    this.#alarm.cancel();
  }

  async #try() {
    const closing = new AbortController();
    const { signal } = closing;
    this.#tries.add(closing);
    try {
      const patienceMs = this.hasConnected ? RETRY_PATIENCE_MS : undefined;
      const { session, description } = await openSession({ ...this.#supplied.options(), api: this.#api, patienceMs }, signal);
      this.#answered = closing;
      this.#endTriesBut(closing);
      const receiver = new GroupReceiver(description, this.#supplied.standingFor(description), now());
      const connection = new Connection(this.#api.root.hostname, description, signal, receiver.poll(now()));
      receiver.supply(await this.#supplied.playoutFor(description));
      const link = { closing, session, connection, receiver, isBroken: false };
      // Media may overtake the end of the handshake.
      const reading = connection.read((datagram) => this.#receive(link, datagram));
      await connection.ready;
      this.#adopt(link);
      await reading;
      link.isBroken = true;
    } catch (error) {
      if (signal.aborted) return;
      this.#tries.delete(closing);
      closing.abort();
      // UDP that once got through is not blocked, but only out for now.
      const isOutage = error instanceof UnsupportedError && this.hasConnected;
      this.failure = isOutage ? new ServerError(error.message) : /** @type {Error} */ (error);
      this.#supplied.onFailure();
    }
  }

  /** @param {Link} link @param {Bytes} datagram */
  #receive(link, datagram) {
    this.#adopt(link);
    if (link !== this.#link) return;
    const { receiver } = link;
    receiver.receive(datagram, now());
    if (receiver.wasCutShort) {
      this.release();
      this.#triedToken = this.#api.token;
      this.failure = new Error("the server has ended the session");
      return this.#supplied.onFailure();
    }
    if (this.isAlive) {
      this.heardAt = receiver.receivedAt;
      this.failure = null;
      if (this.#tries.size) this.#keepOnly(link);
    }
    this.#alarm.ringBy(receiver.deadline);
    this.#alarm.ringIfDue();
    this.#supplied.onDatagram();
  }

  /** @param {Link} link */
  #adopt(link) {
    if (!this.#tries.has(link.closing)) return;
    this.#keepOnly(link);
    this.heardAt = now();
    this.failure = null;
    this.#alarm.ringBy(link.receiver.deadline);
    this.#supplied.onSession();
  }

  /** @param {Link | null} link */
  #keepOnly(link) {
    this.#endTriesBut(link?.closing);
    this.#tries.clear();
    if (this.#link !== link) this.#link?.closing.abort();
    this.#link = link;
  }

  /** @param {AbortController | undefined} kept */
  #endTriesBut(kept) {
    for (const closing of this.#tries) {
      if (closing === kept) continue;
      closing.abort();
      this.#tries.delete(closing);
    }
  }
}
