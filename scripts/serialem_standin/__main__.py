from __future__ import annotations

import argparse
from contextlib import suppress
from pathlib import Path

from msgspec import structs

from scripts import serialem_standin
from scripts.serialem_standin.column import TILT_UNITS
from scripts.serialem_standin.server import StandIn
from sim import VirtualMicroscope, named_scenario
from sim.labs import LABS


def main() -> None:
    parser = argparse.ArgumentParser(description=serialem_standin.__doc__)
    parser.add_argument("--port", type=int, default=48888, help="0 picks a free one")
    parser.add_argument("--column", choices=TILT_UNITS, default="thermo")
    parser.add_argument("--lab", choices=LABS, default="cryo-300kv", help="its specimen, column and stage")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--miscalibrated", action="store_true", help="also rotate, skew and scale the knobs")
    parser.add_argument("--startup-s", type=float, default=1.2, help="the camera's delay before each exposure")
    parser.add_argument("--truth-file", type=Path, help="the true aberrations, rewritten when a script ends")
    options = parser.parse_args()
    changes = {"seed": options.seed, "miscalibrated": options.miscalibrated, "paced": False}
    scenario = structs.replace(named_scenario(options.lab), frame_period_s=0.1, **changes)  # the stand-in sets the pace
    stand_in = StandIn(VirtualMicroscope(scenario, options.truth_file), options.column, options.port)
    stand_in.startup_s = options.startup_s
    print(f"listening on 127.0.0.1:{stand_in.port}", flush=True)
    with suppress(KeyboardInterrupt):
        stand_in.run()


if __name__ == "__main__":
    main()
