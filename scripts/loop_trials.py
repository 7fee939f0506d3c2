"""The closed loop from many seeds: frames, true residuals, and realised over predicted errors.

These are the runs of `tiltloop demo --lab gold-foil --seed N`, unpaced. With --measure-only nothing is corrected.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from trials import Scores, seeds_and_camera, trial_parser
from virtual_run import align, served

from agent.config import load_config
from agent.control.session import Job
from sim import Scenario, VirtualMicroscope


def main() -> None:
    parser = trial_parser(__doc__)
    parser.add_argument("--specimen", default="gold")
    parser.add_argument("--config", type=Path)
    parser.add_argument("--measure-only", action="store_true")
    options = parser.parse_args()
    config, (seeds, camera) = load_config(options.config), seeds_and_camera(options)
    scores, firsts = Scores(config, measure_only=options.measure_only), []
    for seed in seeds:
        microscope = VirtualMicroscope(Scenario(seed, options.specimen, options.preset, paced=False, camera=camera))
        with served(microscope) as address:
            result = align(address, Job(config, options.measure_only))
        off, failure = scores.add(result, microscope.truth())
        firsts += [each.after_frame for each in result.corrections[:1]]
        print(
            f"seed {seed}: {len(result.frames)} frames, {sum(each.flagged for each in result.frames)} flagged, "
            f"corrections after {[each.after_frame for each in result.corrections]}, {off}{failure}",
            flush=True,
        )
    print(f"{scores.held} of {len(seeds)} hold; frames: median {np.median(scores.frames):g}, most {max(scores.frames)}")
    if firsts:
        print(f"first correction after frame {min(firsts)} to {max(firsts)}")
    scores.print_summary()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
