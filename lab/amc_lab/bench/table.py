"""The table of benchmarks."""

from collections.abc import Callable, Iterator

from amc_lab.bench import commands, encoders, offline, relay, serving
from amc_lab.bench.setting import Figure, Setting

BENCHMARKS: dict[str, Callable[[Setting], Iterator[Figure]]] = {
    "server": serving.server_cost,
    "decoder": offline.decoder,
    "client": offline.client,
    "prepare": offline.preparing,
    "proxy": relay.proxy,
    "start": commands.start,
    "load": serving.load,
    "encoder": encoders.encoder,
    "length": commands.length,
    "compile": commands.compiling,
    "soak": serving.soak,
}
USUAL = tuple(BENCHMARKS)[:6]  # the others take minutes each
