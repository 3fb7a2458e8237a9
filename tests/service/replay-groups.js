// Replays on the player's twins what the Python viewer's parts were asked. test_player_groups.py runs this in Chromium.

import { Gate } from "/player/groups/gate.js";
import { GroupReceiver } from "/player/groups/receiver.js";
import { GroupStore } from "/player/groups/store.js";
import { fromBase64 } from "/player/wire/bytes.js";
import { split } from "/player/wire/opus.js";
import { structureOf } from "/player/wire/structure.js";

/** JSON has no infinity. */
const revive = (value) => (value === "Infinity" ? Infinity : value);

function replay(object, calls) {
  return calls.map(([name, ...values]) => {
    if (typeof object[name] === "function") return object[name](...values.map(revive)) ?? null;
    if (values.length) object[name] = values[0];
    return values.length ? null : object[name];
  });
}

export function gateAnswers(latency, most, calls) {
  return replay(new Gate(latency, most), calls);
}

export async function storeAnswers(description, calls) {
  return replay(new GroupStore(description, await structureOf(description)), calls);
}

export function splitPayloads(payloads) {
  return payloads.map((payload) => split(fromBase64(payload)).map((packet) => packet.toBase64()));
}

/** The playout stands in the state that the Python one had at each event. */
export async function receiverOutcomes(description, events) {
  const store = new GroupStore(description, await structureOf(description));
  const commands = [];
  const follow = ({ position, rendition, isPaused }, { isSeek, isCommand }) => {
    if (isSeek) commands.push(["seek", position]);
    if (isCommand) commands.push(["choose", rendition], ["set_paused", isPaused]);
  };
  const playout = { store, gate: new Gate(0, 0), follow, changes: 0, speed: 1 };
  const receiver = new GroupReceiver(description, playout, 0);
  receiver.supply(playout);
  const reports = [];
  const media = [];
  const { addPicture, addSound } = store;
  store.addPicture = (number, picture) => {
    media.push([number, picture.rendition, picture.nals.map((nal) => nal.toBase64())]);
    addPicture.call(store, number, picture);
  };
  store.addSound = (number, packet) => {
    media.push([number, packet.toBase64()]);
    addSound.call(store, number, packet);
  };
  for (const { now, state, datagram, call } of events) {
    Object.assign(playout, state);
    if (call) replay(store, [call]);
    else if (datagram !== undefined) receiver.receive(fromBase64(datagram), now);
    else reports.push(receiver.poll(now)?.toHex() ?? null);
  }
  return { reports, media, commands };
}
