"""`tiltloop check`."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

import typer

from agent.cli.options import Connect, Json
from agent.cli.output import print_json, printable
from agent.site import site_for
from protocols import MicroscopeError
from protocols.options import DEFAULT_ADDRESS, Keys

if TYPE_CHECKING:
    from protocols.conformance import CheckResult

SETTINGS = {"epilog": f"Example: tiltloop check --connect {DEFAULT_ADDRESS}"}


def check(connect: Connect = None, keys: Keys = None, as_json: Json = False) -> None:
    """Test that a server keeps the protocol, its limits and the lease, and look for faults of its driver.

    Takes 20 to 34 frames at small tilts, blanks the beam once, moves each knob and any image shift, and puts
    everything back. It also asks for values 1 % beyond the declared limits, which a sound server refuses.
    """
    from agent.control.signals import interrupt_on_signals
    from protocols.conformance import Probe, run_checks

    out = sys.stderr if as_json else sys.stdout
    site, results = site_for(connect, keys), []
    with interrupt_on_signals(), Probe.connect(site.address, site.keys) as probe:
        for result in run_checks(probe):
            results.append(result)
            print(check_line(result), file=out, flush=True)
    latencies = probe.latencies_ms()
    print(f"\n{'latency, ms':<12}{'median':>9}{'worst':>9}{'count':>7}", file=out)
    for op, row in latencies.items():
        print(f"{op:<12}{row['median']:>9.1f}{row['worst']:>9.1f}{row['count']:>7}", file=out)
    failed = failure_of(results)
    if as_json:
        print_json({"status": "failed" if failed else "passed", "checks": results, "latency_ms": latencies})
    if failed:
        print(f"tiltloop: {failed}", file=sys.stderr)
        raise typer.Exit(MicroscopeError.exit_code)


def check_line(result: CheckResult) -> str:
    return f"{result.verdict.upper():<5} {result.name:<14} {printable(result.detail)}"


def failure_of(results: list[CheckResult]) -> str | None:
    """Returns the checks that failed in words, or None."""
    failed = [result.name for result in results if result.verdict == "fail"]
    return f"the server fails: {', '.join(failed)}; see docs/how-to/drivers.md" if failed else None
