"""The table of benchmarks."""

from collections.abc import Callable, Iterator

from amc_lab.bench import commands, compression, encoders, offline, relay, serving
from amc_lab.bench.peers.comparison import Score, peers
from amc_lab.bench.peers.fairness import Contest, fairness
from amc_lab.bench.setting import Figure, Setting
from amc_lab.bench.watch.comparison import WatchResult, watch

Result = Figure | Score | Contest | WatchResult

BENCHMARKS: dict[str, Callable[[Setting], Iterator[Result]]] = {
    "server": serving.server_cost,
    "decoder": offline.decoder,
    "client": offline.client,
    "prepare": offline.preparing,
    "proxy": relay.proxy,
    "start": commands.start,
    "load": serving.load,
    "encoder": encoders.encoder,
    "compression": compression.compression,
    "length": commands.length,
    "compile": commands.compiling,
    "soak": serving.soak,
    "peers": peers,
    "fairness": fairness,
    "watch": watch,
}
USUAL = tuple(BENCHMARKS)[:6]  # the others take minutes each
