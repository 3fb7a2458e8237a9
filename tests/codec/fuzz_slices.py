"""Feeds mutated streams to both decoders' paths. Run it with NUMBA_BOUNDSCHECK=1.

Usage: fuzz_slices.py TITLE.amc ROUNDS
"""

import random
import sys
from pathlib import Path

from amc_codec.conceal.decoder import ConcealingDecoder
from amc_codec.conceal.filler import METHODS
from amc_codec.decode.stream import decode_stream
from amc_codec.errors import CodecError
from amc_server.title.reader import Title


def mutate(nal, chance):
    changed = bytearray(nal)
    for _ in range(chance.choice([1, 1, 3])):
        at = chance.randrange(min(len(changed), chance.choice([8, 10_000])))
        changed[at] ^= chance.choice([1 << chance.randrange(8), chance.randrange(256)])
    return bytes(changed[: chance.choice([None, None, chance.randint(1, len(changed))])])


def main(path, rounds):
    title, refused, concealed = Title(Path(path)), 0, 0
    for seed in range(int(rounds)):
        chance = random.Random(seed)
        pictures = [
            [
                mutate(one.nal, chance) if chance.random() < 0.2 else one.nal
                for one in title.slices(n)
            ]
            for n in range(6)
        ]
        sets = [
            mutate(nal, chance) if chance.random() < 0.2 else nal for nal in title.parameter_nals
        ]
        try:
            list(decode_stream(sets + [nal for nals in pictures for nal in nals]))
        except CodecError:
            refused += 1
        decoder = ConcealingDecoder(*title.parameter_nals, chance.choice([*METHODS]), "native")
        for index, nals in enumerate(pictures):
            concealed += decoder.decode(nals, idr=index == 0, whole=True).concealed > 0
    print(refused, concealed)


if __name__ == "__main__":
    main(*sys.argv[1:])
