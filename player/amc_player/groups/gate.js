// When a viewer that waits has enough in hand to play without a stutter. amc_client/groups/gate.py gives the reasons.

const BRISK = 1.2; // Pictures must have come at so many times real time since the wait began.
const AFTER_STALL = 1; // This and the reserves are seconds in hand.
const FIRST_RESERVE = 1.5;
const MOST_RESERVE = 4;
const GROWTH = 1.5;
const CALM = 15; // After so many seconds of play, a stall does not count as following the last.

export class Gate {
  roundTrip = 0;
  /** When the oldest packet that is missing should have come. */
  blockedSince = Infinity;
  #latency;
  #most;
  #openedAt = -Infinity;
  #least = 0;
  #reserve = FIRST_RESERVE;
  /** @type {number | null} */
  #fillingSince = null;

  /** @param {number} latency @param {number} most The viewer never has more seconds in hand. */
  constructor(latency, most) {
    this.#latency = latency;
    this.#most = most;
  }

  onSeek() {
    this.#least = 0;
    this.#reserve = FIRST_RESERVE;
    this.#fillingSince = null;
  }

  /** @param {number} now */
  onStall(now) {
    const isRepeat = this.#least > 0 && now < this.#openedAt + CALM;
    this.#reserve = isRepeat ? Math.min(GROWTH * this.#reserve, MOST_RESERVE) : FIRST_RESERVE;
    this.#least = AFTER_STALL;
    this.#fillingSince = null;
  }

  /** Call it whenever more has come. @param {number} inHand It is infinite if all the rest is there. @param {number} now */
  opens(inHand, now) {
    if (!inHand) return false;
    this.#fillingSince ??= now;
    const missedFor = now - this.blockedSince;
    const blocked = missedFor > 0 && missedFor < this.roundTrip ? missedFor : 0;
    const brisk = Math.min(BRISK * (now - blocked - this.#fillingSince), this.#reserve);
    const enough = Math.max(this.#latency + this.roundTrip - blocked, this.#least, brisk);
    if (inHand < Math.min(enough, this.#most)) return false;
    this.#openedAt = now;
    return true;
  }
}
