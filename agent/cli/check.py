"""`tiltloop check`."""

from __future__ import annotations

import sys

import typer

from agent.cli.options import Connect, Json
from agent.cli.output import print_json, printable
from protocols import MicroscopeError
from protocols.options import DEFAULT_ADDRESS, Keys

SETTINGS = {"epilog": f"Example: tiltloop check --connect {DEFAULT_ADDRESS}"}


def check(connect: Connect = DEFAULT_ADDRESS, keys: Keys = None, as_json: Json = False) -> None:
    """Test that a server keeps the protocol, its limits and the lease, and look for faults of its driver.

    Takes 20 to 34 frames at small tilts, blanks the beam once, moves each knob and puts everything back.
    It also asks for values 1 % beyond the declared limits, which a sound server refuses.
    """
    import signal

    from protocols.conformance import Probe, run_checks

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the optics are put back
    out = sys.stderr if as_json else sys.stdout
    results = []
    with Probe.connect(connect, keys) as probe:
        for result in run_checks(probe):
            results.append(result)
            print(f"{result.verdict.upper():<5} {result.name:<14} {printable(result.detail)}", file=out, flush=True)
    latencies = probe.latencies_ms()
    print(f"\n{'latency, ms':<12}{'median':>9}{'worst':>9}{'count':>7}", file=out)
    for op, row in latencies.items():
        print(f"{op:<12}{row['median']:>9.1f}{row['worst']:>9.1f}{row['count']:>7}", file=out)
    failed = [result.name for result in results if result.verdict == "fail"]
    if as_json:
        print_json({"status": "failed" if failed else "passed", "checks": results, "latency_ms": latencies})
    if failed:
        print(f"tiltloop: the server fails: {', '.join(failed)}; see docs/drivers.md", file=sys.stderr)
        raise typer.Exit(MicroscopeError.exit_code)
