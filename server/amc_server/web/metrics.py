"""Prometheus metrics, read from the hub when they are asked for."""

from collections import Counter
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from amc_server.policies.modes import MODES
from amc_server.stream.hub import Hub
from amc_server.title.catalog import Catalog

_COUNTERS = {
    "frames_sent": ("amc_frames_sent", "Pictures sent."),
    "packets_sent": ("amc_packets_sent", "Media packets sent."),
    "bytes_sent": ("amc_sent_bytes", "RTP payload sent."),
    "default_bytes": ("amc_default_bytes", "The payload that default streams would have taken."),
    "packets_lost": ("amc_packets_lost", "Media packets that viewers reported lost."),
    "nack_count": ("amc_nacks", "NACK packets received."),
    "macroblocks_replaced": ("amc_macroblocks_replaced", "Alternative macroblocks sent."),
    "fallbacks": ("amc_fallbacks", "Pictures sent with stored alternatives for lack of CPU."),
    "disagreements": ("amc_disagreements", "Times that a mirror was found to be wrong."),
}


class _HubCollector(Collector):
    def __init__(self, hub: Hub, catalog: Catalog) -> None:
        self._hub, self._catalog = hub, catalog

    def collect(self) -> Iterator[Metric]:
        hub = self._hub
        yield GaugeMetricFamily(
            "amc_titles", "Title files in the folder.", len(self._catalog.scan())
        )
        yield CounterMetricFamily("amc_sessions_opened", "Sessions opened.", hub.opened)
        live = Counter(session.request.repair for session in hub.sessions.values())
        sessions = GaugeMetricFamily("amc_sessions", "Sessions now open.", labels=["repair"])
        for repair in MODES:
            sessions.add_metric([repair], live[repair])
        yield sessions
        totals = hub.totals()
        for counter, (name, meaning) in _COUNTERS.items():
            family = CounterMetricFamily(name, meaning, labels=["repair"])
            for repair in MODES:
                family.add_metric([repair], totals[counter, repair])
            yield family


def metrics_registry(hub: Hub, catalog: Catalog) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_HubCollector(hub, catalog))
    ProcessCollector(registry=registry)
    return registry
