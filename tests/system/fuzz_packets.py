"""Mutates the RTP and RTCP of real sessions, and the parts of a title under their checksums.

Usage, with NUMBA_BOUNDSCHECK=1 and tests/ on the path: fuzz_packets.py TITLE.amc ROUNDS
"""

import contextlib
import random
import sys
from pathlib import Path

from virtual import network

from amc_codec.errors import CodecError
from amc_title.format import TitleError
from amc_title.reader import Title
from support import REPAIRS


def mutate(data, chance):
    changed = bytearray(data)
    for _ in range(chance.choice([1, 1, 4]) if data else 0):
        at = chance.randrange(min(len(changed), chance.choice([20, 100, 1 << 20])))
        changed[at] = chance.choice(
            [0, 255, changed[at] ^ 1 << chance.randrange(8), chance.randrange(256)]
        )
    return bytes(changed[: chance.choice([None, None, None, chance.randint(0, len(changed))])])


class MutatedTitle(Title):
    """As if whoever changed the file had put its checksums right."""

    def __init__(self, path, chance):
        self._chance = chance
        super().__init__(path)

    def _part(self, *arguments):
        part = super()._part(*arguments)
        return (
            mutate(part, self._chance).ljust(len(part), b"\0")
            if self._chance.random() < 0.1
            else part
        )


def mutating(receive, chance):
    return lambda data, *rest: receive(
        mutate(data, chance) if chance.random() < 0.1 else data, *rest
    )


def one_round(path, seed):
    chance = random.Random(seed)
    title = MutatedTitle(path, chance) if seed % 2 else Title(path)
    modes = [*REPAIRS, "feedback3"]
    if title.unusual_feature:
        modes[modes.index("keyframe")] = "switch"
    viewer = {
        "repair": chance.choice(modes),
        "decoder": chance.choice(["av", "native"]),
        "conceal": chance.choice(["adaptive", "nnec"]),
    }
    with network(title, {"loss": 0.1, "seed": seed}, viewer, secure=False) as net:
        if seed % 2 == 0:
            for end in net.session, net.receiver:
                end.receive = mutating(end.receive, chance)
        with contextlib.suppress(ConnectionError):
            net.run(until=0.7)
    return len(net.screen.shown)


def main(path, rounds):
    refused = shown = 0
    for seed in range(int(rounds)):
        try:
            shown += one_round(Path(path), seed)
        except (TitleError, CodecError):
            if seed % 2 == 0:
                raise
            refused += 1
        except BaseException as error:
            error.add_note(f"with seed {seed}")
            raise
    print(refused, shown)


if __name__ == "__main__":
    main(*sys.argv[1:])
