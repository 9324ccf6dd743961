# SPDX-License-Identifier: MIT
"""--metrics: what the server has done, for Prometheus."""

from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from ..wire import UNLIMITED
from .listener import Listener
from .service import Service

COUNTERS = {
    "pages_read": "Pages sent to clients.",
    "pages_written": "Pages taken from clients.",
    "reads_missing": "Reads of a page that the store does not have.",
    "writes_refused": "Writes that the store had no room for.",
    "connections_dropped": "Connections closed for a reason that is in the log.",
}


class _Collector:
    def __init__(self, service: Service, listener: Listener) -> None:
        self._service = service
        self._listener = listener

    def collect(self) -> Iterator[Any]:
        store = self._service.store
        direct, (capacity, free) = store.totals(), store.room()
        for name, text in COUNTERS.items():
            total = self._service.totals[name] + direct.get(name, 0)
            yield CounterMetricFamily(f"netmalloc_{name}", text, total)
        gauges = [("connections", "Open connections.", len(self._listener.connections))]
        if capacity != UNLIMITED:
            gauges.append(("capacity_pages", "Pages that fit.", capacity))
            gauges.append(("free_pages", "Pages that still fit.", free))
        for name, text, value in gauges:
            yield GaugeMetricFamily(f"netmalloc_{name}", text, value)


def serve(host: str, port: int, service: Service, listener: Listener) -> None:
    registry: Any = CollectorRegistry()
    registry.register(_Collector(service, listener))
    ProcessCollector(registry=registry)
    start_http_server(port, host, registry)
