"""Prometheus metrics over HTTP. Needs the extra `metrics`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, get_args

from agent.display.board import Board
from agent.events import Consumer, Corrected, Event, Finished, Flagged, Tracked
from agent.results import USUAL_NAMES, Outcome
from agent.service.http_address import http_address
from protocols import BadInput

if TYPE_CHECKING:
    from prometheus_client import Metric

NM_PER_M = 1e9  # Prometheus's convention is base units


class Tally:
    """A consumer that only counts. The metrics are built when they are scraped, on the server's thread."""

    def __init__(self) -> None:
        self._board = self._last = Board()
        self._counts: Counter[str] = Counter()
        self._success_s = 0.0

    def __call__(self, event: Event) -> None:
        self._board = self._board.after(event)
        match event:
            case Tracked():
                self._counts["frames"] += 1
            case Flagged():
                self._counts["flagged_frames"] += 1
            case Corrected():
                self._counts["corrections_taken_back" if event.correction.taken_back else "corrections"] += 1
            case Finished():
                self._counts[event.status] += 1
                # The gauges hold only finished measurements: the first frames' estimates would trip every alert.
                self._last = self._board if event.status in ("converged", "measured", "not_converged") else Board()
                if event.status in ("converged", "measured"):
                    self._success_s = event.unix_time_s

    def collect(self) -> Iterator[Metric]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        for name in ("frames", "flagged_frames", "corrections", "corrections_taken_back"):
            yield CounterMetricFamily(f"tiltloop_{name}", f"{name.replace('_', ' ').capitalize()}.", self._counts[name])
        outcomes = CounterMetricFamily("tiltloop_measurements", "Finished measurements.", labels=["status"])
        for status in get_args(Outcome):
            outcomes.add_metric([status], self._counts[status])
        yield outcomes
        board, last = self._board, self._last
        measuring = board.started is not None and board.finished is None
        yield GaugeMetricFamily("tiltloop_measuring", "1 during a measurement.", measuring)
        yield GaugeMetricFamily("tiltloop_last_success_timestamp_seconds", "0 before the first.", self._success_s)
        for name, meaning, values_nm in (
            ("error", "Estimated distance from the target.", {key: last.distance_nm(key) for key in USUAL_NAMES}),
            ("sigma", "One sigma of the estimate.", {key: value.sigma for key, value in last.aberrations.items()}),
            ("tolerance", "The configured tolerance.", board.started.tolerance_nm if board.started else {}),
        ):
            gauge = GaugeMetricFamily(f"tiltloop_{name}_meters", meaning, labels=["aberration"])
            for key, usual in USUAL_NAMES.items():
                if (nm := values_nm.get(key)) is not None:
                    gauge.add_metric([usual], nm / NM_PER_M)
            yield gauge


@contextmanager
def serving_metrics(where: str, *, insecure: bool = False) -> Iterator[tuple[Consumer, str]]:
    """Yields the consumer and the URL. `where` is PORT or HOST:PORT."""
    host, port = http_address("--metrics", where, insecure=insecure)
    try:
        from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
    except ImportError as error:
        raise BadInput("--metrics needs prometheus-client; install it with: pip install prometheus-client") from error
    tally, registry = Tally(), CollectorRegistry()
    registry.register(tally)
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(port, host.strip("[]"), registry)
    except (OSError, UnicodeError) as error:
        raise BadInput(f"cannot serve metrics on {where}: {error}; choose another address") from error
    server.handle_error = lambda *_: None  # type: ignore[method-assign]  # a scraper hanging up is not worth a traceback
    try:
        yield tally, f"http://{host}:{server.server_port}/metrics"
    finally:
        server.shutdown()
        server.server_close()
