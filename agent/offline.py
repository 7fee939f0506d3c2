"""The live pipeline on frames that are already taken: arrays, or a recording."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from agent.config import Config, load_config
from agent.estimation.observation import Observation, Setup, require_method
from agent.estimation.result import add_frames
from agent.events import corrections_in
from agent.files.metadata import require_possible
from agent.files.tilt_table import MAX_TILT
from agent.recording import Recording
from agent.resolution import with_coma_in_users_terms
from agent.results import Result
from protocols import BadInput, Optics
from protocols.arrays import Reals
from tracker.tracker import require_image

NO_TIMES = "no times were given, so the drift assumes {:g} s between frames; uneven steps would make it inexact"


def estimate(
    frames: Iterable[ArrayLike],
    tilts_mrad: ArrayLike,
    *,
    voltage_kv: float,
    pixel_size_nm: float,
    cs_mm: float | None = None,
    times_s: ArrayLike | None = None,
    config: Path | str | None = None,
    method: str = "combined",
) -> Result:
    """Returns the aberrations that a tilt series shows, in nm.

    Check the result's `status`: it is "measured", or "no_estimate" with a `message`.

    `frames` are 2-D arrays, read once and in order. `tilts_mrad` has a row [x, y] for each, on the camera's axes.
    `cs_mm` is a nominal value, and `config` the path of a TOML config. `method` is "combined", "shift" or
    "zemlin". Bad arguments raise a `ValueError`.
    """
    require_possible(voltage_kv, pixel_size_nm, cs_mm)
    settings, tilts = load_config(None if config is None else Path(config)), _numbers(tilts_mrad, "tilts_mrad")
    if tilts.ndim != 2 or tilts.shape[1] != 2 or not len(tilts) or np.hypot(*tilts.T).max() > 1e3 * MAX_TILT:
        raise BadInput(f"tilts_mrad needs a row [x, y] for each frame, of at most {1e3 * MAX_TILT:g} mrad")
    times = np.arange(len(tilts)) * settings.pattern.frame_period_s
    if times_s is not None:
        times = _numbers(times_s, "times_s")
        if times.shape != (len(tilts),) or np.any(np.diff(times) < 0):
            raise BadInput("times_s needs one time for each tilt, and must not run backwards")
    setup = Setup(float(voltage_kv), float(pixel_size_nm), None if cs_mm is None else 1e6 * cs_mm, method=method)
    observations = _observations(frames, tilts, times)
    with threadpool_limits(1, "blas"):  # threads slow the filter's small matrices
        if require_method(method) == "zemlin":
            return _by_rings(list(observations), settings, setup)
        result = with_coma_in_users_terms(add_frames(observations, settings, setup), setup.cs_nm)
    if times_s is None:
        result.warnings.append(NO_TIMES.format(settings.pattern.frame_period_s))
    return result


def replay(
    recording: Recording, config: Config | None = None, method: str | None = None, **setup: float | None
) -> Result:
    """With its corrections. `config`, `method`, `voltage_kv`, `pixel_size_nm` and `cs_nm` replace its own."""
    if not recording.has_pixels:
        raise BadInput(f"{recording.folder}: has no frames to replay; `tiltloop report` shows what the run found")
    if len({each.optics.image_shift for each in recording.observations(with_pixels=False)}) > 1:
        raise BadInput(f"{recording.folder}: is from `tiltloop image-shift`; `tiltloop report` shows what that found")
    given = {name: value for name, value in setup.items() if value is not None}
    own = "zemlin" if recording.result and recording.result.method == "zemlin" else recording.setup.method
    known = replace(recording.setup, method=require_method(method or own), **given)  # type: ignore[arg-type]
    settings = config or recording.config
    if known.method == "zemlin" != own:
        from agent.zemlin import measure_recording

        result = msgspec.structs.replace(measure_recording(recording, known), frames=recording.frames)
    elif known.method == "zemlin":
        from agent.zemlin import replay_tableaus  # loads the ring fitting only for those who need it

        result = replay_tableaus(recording, settings, known)
    else:
        result = add_frames(recording.observations(), settings, known)
    result = with_coma_in_users_terms(result, known.cs_nm)
    sources = {name: "option" if name in given else "recording" for name in ("voltage_kv", "pixel_size_nm")}
    return msgspec.structs.replace(result, corrections=corrections_in(recording.events()), sources=sources)


def _by_rings(observations: list[Observation], config: Config, setup: Setup) -> Result:
    from agent.zemlin import TableauSeries, measure_series

    if setup.cs_nm is None:
        raise BadInput("Thon rings need the nominal Cs; pass --cs-mm, or leave out --method zemlin")
    frames = [each.pixels for each in observations if each.pixels is not None]
    tilts, times_s = [each.optics.probe_tilt for each in observations], [each.time_s for each in observations]
    series = TableauSeries(frames, tilts, times_s, setup.voltage_kv, setup.pixel_size_nm)
    return with_coma_in_users_terms(measure_series(series, setup.cs_nm, config.prior)[0], setup.cs_nm)


def _numbers(values: ArrayLike, name: str) -> Reals:
    try:
        numbers = np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise BadInput(f"{name} must be an array of real numbers") from None
    if not np.isfinite(numbers).all():
        raise BadInput(f"{name} has a value that is NaN or infinite")
    return numbers


def _observations(frames: Iterable[ArrayLike], tilts_mrad: Reals, times_s: Reals) -> Iterator[Observation]:
    count = 0
    for count, frame in enumerate(frames, 1):
        if count > len(tilts_mrad):
            raise BadInput(f"there are more frames than the {len(tilts_mrad)} tilts")
        tilt = 1e-3 * complex(*tilts_mrad[count - 1])
        yield Observation(float(times_s[count - 1]), Optics(tilt), require_image(frame, count - 1))
    if count < len(tilts_mrad):
        raise BadInput(f"there are {count} frames for {len(tilts_mrad)} tilts")
