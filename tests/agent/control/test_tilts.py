"""The ceiling that flagged frames put on the tilts."""

from types import SimpleNamespace

import numpy as np

from agent.config import Config
from agent.control.tilts import Tilts
from agent.estimation.frame_log import FrameRecord
from agent.estimation.observation import Setup
from agent.estimation.pipeline import Pipeline
from protocols import Optics
from tracker.match import Match, Mismatch
from tracker.peak import Precision

FOUND, LOST = Match(0j, 0.5, Precision(np.eye(2))), Mismatch("no correlation peak")
TWO_SETBACKS = [(2, FOUND), (12, LOST), (12, LOST), (3, FOUND), (9, LOST), (9, LOST)]


def after(frames):
    """`frames` are tilts in mrad, each with what the tracker found."""
    pipeline = Pipeline(Config(), Setup(300, 0.2))
    tilts, entries = Tilts(pipeline, SimpleNamespace(max_tilt=18e-3)), pipeline.frame_log.entries
    for time_s, (mrad, found) in enumerate(frames):
        entries.append(FrameRecord(time_s, Optics(probe_tilt=1e-3 * mrad), found))
        tilts.learn()
    return tilts, entries


def test_one_setback_is_not_reported():
    assert after(TWO_SETBACKS[:4])[0].held_back is None


def test_large_tilts_that_fail_twice_are_held_below_the_smallest_that_failed():
    assert 3e-3 < after(TWO_SETBACKS)[0].held_back < 9e-3


def test_frames_that_a_refit_has_found_are_not_reported_as_failed():
    tilts, entries = after(TWO_SETBACKS)
    for entry in entries:
        entry.found = FOUND
    assert tilts.held_back is None
