"""A long `tiltloop run --watch` on a drifting virtual microscope: the agent's memory, and the true errors. Linux only.

The agent is a process of its own, with no pause between measurements. Exits 1 if its memory grows by 5 % after
warm-up, or if the truth is ever outside tolerance after the first alignment.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits
from virtual_run import residuals, served

from agent.config import Config, Watch, to_toml
from agent.results import USUAL_NAMES
from sim import Camera, Drift, Scenario, VirtualMicroscope

WARM_UP = 0.1  # of the frames
MOST_GROWTH = 0.05


class Watched(VirtualMicroscope):
    """Notes the true errors at every exposure after the first measurement."""

    def __init__(self, scenario: Scenario, config: Config) -> None:
        super().__init__(scenario)
        self.errors: list[list[float]] = []
        self._config, self._aligned = config, False

    def release(self) -> None:
        self._aligned = True

    def expose(self) -> np.ndarray:
        if self._aligned:
            self.errors.append(list(residuals(self.truth(), self._config).values()))
        return super().expose()


def resident_mib(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmRSS:")[2].split()[0]) / 1024


def follow(agent: subprocess.Popen[bytes], frames: int) -> tuple[list[float], Counter[str]]:
    """The agent's memory after each of its first `frames` frames, and the counts of its events and verdicts."""
    memory, counts = [], Counter[str]()
    for event in map(json.loads, agent.stderr or ()):
        counts[event.get("status", event["event"])] += 1
        if event["event"] == "frame" and len(memory) < frames:
            memory.append(resident_mib(agent.pid))
            if len(memory) % (frames // 10) == 0:
                print(f"{len(memory)} frames: {memory[-1]:.1f} MiB", flush=True)
            if len(memory) == frames:
                agent.terminate()
    return memory, counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=50_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--pixel-size-nm", type=float, default=0.4)
    parser.add_argument("--specimen", default="carbon")
    parser.add_argument("--defocus-nm-s", type=float, default=0.05)
    options = parser.parse_args()
    config, camera = Config(watch=Watch(interval_s=0)), Camera((options.size, options.size), options.pixel_size_nm)
    drift = Drift(defocus_nm_s=options.defocus_nm_s)
    microscope = Watched(Scenario(options.seed, options.specimen, paced=False, camera=camera, drift=drift), config)
    with served(microscope) as address, TemporaryDirectory() as folder:
        (settings := Path(folder, "config.toml")).write_text(to_toml(config))
        command = [sys.executable, "-m", "agent", "run", "--watch", "--connect", address, "--config", str(settings)]
        command += ["--log", "json", "--publish", "tcp://127.0.0.1:0"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as agent:
            try:
                memory, counts = follow(agent, options.frames)
            except BaseException:
                agent.terminate()
                raise
    if len(memory) < options.frames:
        sys.exit(f"the agent ended after {len(memory)} frames, with exit {agent.returncode}")
    warm = int(WARM_UP * len(memory))
    growth = max(memory[warm:]) / memory[warm] - 1
    print(f"memory: {memory[warm]:.1f} MiB after {warm} frames, at most {max(memory[warm:]):.1f} MiB ({growth:+.1%})")
    print(f"events: {dict(counts)}; exit {agent.returncode}")
    print(
        f"{microscope.now():.0f} s on the microscope, {options.defocus_nm_s * microscope.now():.0f} nm of focus drift"
    )
    errors, tolerances = np.array(microscope.errors), np.array(list(config.tolerance.by_name().values()))
    for usual, each, tolerance in zip(USUAL_NAMES.values(), errors.T, tolerances, strict=True):
        print(
            f"{usual}: off by {np.median(each):.2f} nm (median), {each.max():.2f} nm (worst); "
            f"outside {tolerance:g} nm at {np.mean(each > tolerance):.2%} of the frames"
        )
    sys.exit(bool(growth >= MOST_GROWTH or (errors > tolerances).any() or agent.returncode))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
