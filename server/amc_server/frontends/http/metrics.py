"""Prometheus metrics, gathered from the workers when they are asked for."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from amc_server.workers.pool import WorkerPool
from amc_server.workers.worker import Status, Totals, Worker
from amc_settings.methods import REPAIR_MODES

_MODES = [name for name, mode in REPAIR_MODES.items() if not mode.is_simulated]
_COUNTERS = {
    "frames_sent": ("amc_frames_sent", "Pictures sent."),
    "frames_late": ("amc_frames_late", "Pictures that left over 10 ms after their time."),
    "frames_skipped": ("amc_frames_skipped", "Pictures left out, as they could not be in time."),
    "wire_bytes": ("amc_wire_bytes", "All datagrams sent, with IP and UDP headers."),
    "packets_sent": ("amc_packets_sent", "Media packets sent."),
    "bytes_sent": ("amc_sent_bytes", "RTP payload sent."),
    "default_bytes": ("amc_default_bytes", "The payload that default streams would have taken."),
    "packets_lost": ("amc_packets_lost", "Media packets that viewers reported lost."),
    "nack_count": ("amc_nacks", "NACK packets received."),
    "macroblocks_replaced": ("amc_macroblocks_replaced", "Alternative macroblocks sent."),
    "fallbacks": ("amc_fallbacks", "Pictures sent with stored alternatives for lack of CPU."),
    "disagreements": ("amc_disagreements", "Times that a mirror was found to be wrong."),
}


class _Snapshot(Collector):
    def __init__(self, titles: int, totals: list[Totals], statuses: dict[int, Status]) -> None:
        self._titles, self._totals, self._statuses = titles, totals, statuses

    def collect(self) -> Iterator[Metric]:
        totals = self._totals
        yield GaugeMetricFamily("amc_titles", "Title files in the folder.", self._titles)
        opened = sum(one.opened for one in totals)
        yield CounterMetricFamily("amc_sessions_opened", "Sessions opened.", opened)
        load = GaugeMetricFamily("amc_worker_load", "Share of a core in use.", labels=["worker"])
        for worker, status in self._statuses.items():
            load.add_metric([str(worker)], status.load)
        yield load
        sessions = GaugeMetricFamily("amc_sessions", "Sessions now open.", labels=["repair"])
        for repair in _MODES:
            sessions.add_metric([repair], sum(one.open_by_repair[repair] for one in totals))
        yield sessions
        for counter, (name, meaning) in _COUNTERS.items():
            family = CounterMetricFamily(name, meaning, labels=["repair"])
            for repair in _MODES:
                family.add_metric([repair], sum(one.counters[counter, repair] for one in totals))
            yield family


async def metrics_text(pool: WorkerPool) -> bytes:
    totals, statuses = await pool.ask_all(Worker.totals), await pool.ask_all(Worker.status)
    registry = CollectorRegistry()
    registry.register(_Snapshot(len(pool.local.catalog.scan()), [*totals.values()], statuses))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
