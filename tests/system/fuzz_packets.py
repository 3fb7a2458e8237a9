"""Mutates the RTP and RTCP of real sessions, and titles with their checksums put right.

Usage, with NUMBA_BOUNDSCHECK=1 and tests/ on the path: fuzz_packets.py TITLE.amc ROUNDS
"""

import contextlib
import random
import sys
import tempfile
import zlib
from pathlib import Path

from forge import Forgery
from virtual import network

from amc_codec.encode.coded import Role
from amc_codec.syntax.slice_header import Marking, ReferenceCommand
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


HEADER_VALUES = {
    "modifications": [(ReferenceCommand(0, (1,)),), (ReferenceCommand(0, (0,)),) * 3],
    "markings": [(), (ReferenceCommand(Marking.FORGET_SHORT, (0,)),)],
    "nal_ref_idc": [0, 3],
    "frame_num": [0, 1, 15],
    "reference_override": [1, 16, 32],
    "qp_delta": [-18, 20],
    "first_mb": [0, 17],
    "filter_mode": [1, 2],
    "long_term": [True],
    "idr": [False],
}
JSON_VALUES = [0, 1, -1, 17, 52, 999, 10**12, 2.5, "x", True, [0], [0, 1]]


def forge(forgery, chance):
    """One change, within the pictures that a round sends."""
    picture = chance.randrange(12)
    parts = forgery.pictures[picture]
    unit = chance.randrange(len(parts.units))
    match chance.choice(["header", "header", "nal", "nal", "repair", "table", "swap", "metadata"]):
        case "header" if parts.units[unit][0] != Role.SIDE_INFO:
            name = chance.choice([*HEADER_VALUES])
            forgery.set_header(picture, unit, **{name: chance.choice(HEADER_VALUES[name])})
        case "repair" if parts.repair and forgery.title.pps.is_cabac:
            parts.repair = zlib.compress(mutate(zlib.decompress(parts.repair), chance))
        case "repair" if parts.repair:
            parts.repair = mutate(parts.repair, chance)
        case "table":
            parts.units[unit][chance.randrange(2)] = chance.randrange(6)
        case "swap":
            other = forgery.pictures[chance.randrange(len(forgery.pictures))]
            for name in chance.choice([["units"], ["repair", "alternative_count"]]):
                setattr(parts, name, getattr(other, name))
        case "metadata":
            metadata = forgery.metadata
            name = chance.choice([*metadata, "gop", "refs", "alt_qp", "sp_interval", "copy"])
            holder = metadata if name in metadata else metadata["settings"]
            holder[name] = chance.choice(JSON_VALUES)
        case _:
            forgery.set_nal(picture, unit, mutate(parts.units[unit][2], chance))


def mutating(receive, chance):
    return lambda data, *rest: receive(
        mutate(data, chance) if chance.random() < 0.1 else data, *rest
    )


def play(title, chance, seed):
    modes = [*REPAIRS, *["feedback3"] * title.is_baseline]
    if title.unusual_feature:
        modes[modes.index("keyframe")] = "switch"
    viewer = {
        "repair": chance.choice(modes),
        "decoder": chance.choice(["av", "native"]),
        "conceal": chance.choice(["adaptive", "nnec" if title.is_baseline else "boundary"]),
        "when_late": chance.choice(["wait", "skip"]),
    }
    with network(title, {"loss": 0.1, "seed": seed}, viewer, secure=False) as net:
        if seed % 2 == 0:
            for end in net.session, net.receiver:
                end.receive = mutating(end.receive, chance)
        with contextlib.suppress(ConnectionError):
            net.run(until=0.7)
    return len(net.screen.shown)


def play_forged(original, chance, seed, path):
    """The only fault allowed is a TitleError, and verifying must find whatever playing does."""
    forge(forgery := Forgery(original), chance)
    title, is_verified = forgery.open(path), False
    with contextlib.suppress(TitleError):
        title.verify()
        is_verified = True
    try:
        return play(title, chance, seed)
    except TitleError:
        assert not is_verified
        raise


def main(path, rounds):
    title, refused, shown = Title(Path(path)), 0, 0
    for seed in range(int(rounds)):
        chance = random.Random(seed)
        try:
            with tempfile.TemporaryDirectory() as folder:
                if seed % 2:
                    shown += play_forged(title, chance, seed, Path(folder, "forged.amc"))
                else:
                    shown += play(title, chance, seed)
        except BaseException as error:
            if not (seed % 2 and isinstance(error, TitleError)):
                error.add_note(f"with seed {seed}")
                raise
            refused += 1
    print(refused, shown)


if __name__ == "__main__":
    main(*sys.argv[1:])
