"""Prometheus metrics, gathered from the workers when they are asked for."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from amc_server.session.table import TOTALS
from amc_server.workers.pool import WorkerPool
from amc_server.workers.worker import Status, Totals, Worker
from amc_settings.methods import REPAIR_MODES

_MODES = [name for name, mode in REPAIR_MODES.items() if not mode.is_simulated]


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
        for counter, (name, meaning) in TOTALS.items():
            family = CounterMetricFamily(name, meaning, labels=["repair"])
            for repair in _MODES:
                family.add_metric([repair], sum(one.counters[counter, repair] for one in totals))
            yield family


async def metrics_text(pool: WorkerPool) -> bytes:
    totals, statuses = await pool.ask_all(Worker.totals), await pool.ask_all(Worker.status)
    registry = CollectorRegistry()
    registry.register(_Snapshot(len(await pool.titles()), [*totals.values()], statuses))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
