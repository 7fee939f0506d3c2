"""Which peak of a correlation is the specimen's: not noise, not the camera's pattern, not a lattice's next cell."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from protocols.arrays import Reals
from tracker.band import Band
from tracker.flags import NoPeak, Unusable
from tracker.peak import Correlation, Peak

SIGNIFICANT = 6.5  # sigmas; the highest of a million noise peaks reaches 5.3
RIVAL = 0.55  # of the highest sample; between samples, such a peak may turn out to be as high
TIED = 0.75  # of the highest peak
MAX_RIVALS = 8
LEAST_OVERLAP = 0.1  # of the windows; a ratio to less says nothing
CLEAR_WIDTHS = 3.0  # a peak has died away this far from its top

NO_MATCH = "no correlation peak: the specimen is out of view, or too faint"
AMBIGUOUS = "several equal correlation peaks, as from a lattice"


def search(correlation: Correlation, radius: float, overlap: Callable[[complex], float]) -> Peak:
    """The highest peak anywhere. Among equals, the only one within `radius` px of the expected place.

    `overlap` gives the share of the window that is left at an offset.
    """
    band = correlation.band
    samples = band.correlation(correlation.cross)
    offset, highest = _highest(band, samples)
    best = correlation.climb(offset)
    if best is None or best.height < SIGNIFICANT * correlation.noise:
        raise NoPeak(NO_MATCH)
    peaks = [best]
    for _ in range(MAX_RIVALS):
        _erase(band, samples, offset, CLEAR_WIDTHS * best.width)
        offset, height = _highest(band, samples)
        if height < RIVAL * highest:
            break
        peaks += filter(None, [correlation.climb(offset)])
    if len(peaks) == 1:
        return best
    peaks += filter(None, [correlation.climb(0j)])
    top = max(peaks, key=lambda peak: peak.height)
    tied: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.height):
        # A peak further out may be lower only because the frames overlap less there.
        handicap = min(1.0, max(overlap(peak.offset), LEAST_OVERLAP) / max(overlap(top.offset), LEAST_OVERLAP))
        distinct = all(abs(peak.offset - other.offset) > top.width for other in tied)
        if distinct and peak.height + 2 * correlation.noise > TIED * top.height * handicap:
            tied.append(peak)
    if len(tied) == 1:
        return top
    spacing = min(abs(one.offset - other.offset) for one in tied for other in tied if one is not other)
    near = [peak for peak in tied if abs(peak.offset) <= radius + top.width / 2]
    if len(near) != 1 or radius > spacing / 2:
        raise Unusable(AMBIGUOUS)
    return near[0]


def escape(correlation: Correlation, rest: complex, width: float) -> Correlation | None:
    """If the peak at `rest`, where nothing has moved, hides a specimen that has: the correlation without it.

    What stands still correlates equally at ±d, whatever its spectrum. So only a moved specimen shows in the odd part.
    """
    band = correlation.band
    ramp = band.ramp(rest)
    cross = correlation.cross * ramp
    odd = (1j * cross.imag).astype(np.complex64)
    samples = band.correlation(odd)
    offset, height = _highest(band, samples)
    noise = 2 * float(np.sqrt(np.vdot(odd, odd).real / 2 * band.redundancy))
    if abs(offset) < CLEAR_WIDTHS * width or height < SIGNIFICANT * noise:
        return None
    # A lattice that has moved by less than a peak's width shows there too, but no more than next to the origin.
    y, x = (np.abs(np.fft.fftfreq(side, 1 / side)) * band.binning <= CLEAR_WIDTHS * width for side in samples.shape)
    if samples[np.ix_(y, x)].max() > TIED * height:
        return None
    still = band.per_coefficient(band.ring_sums(cross.real) / np.maximum(band.ring_sizes, 1)) * band.used
    return Correlation(band, (cross - still) * ramp.conj())


def _highest(band: Band, samples: Reals) -> tuple[complex, float]:
    """The place of the highest sample, refined by a parabola along each axis, and its height."""
    rows, columns = samples.shape
    y, x = divmod(int(samples.argmax()), columns)
    top = samples.item(y, x)

    def vertex(before: float, after: float) -> float:
        return (after - before) / (2 * (2 * top - before - after)) if 2 * top > before + after else 0.0

    dx = vertex(samples.item(y, x - 1), samples.item(y, (x + 1) % columns))
    dy = vertex(samples.item(y - 1, x), samples.item((y + 1) % rows, x))
    x, y = (x + columns // 2) % columns - columns // 2, (y + rows // 2) % rows - rows // 2
    return complex(x + dx, y + dy) * band.binning, top


def _erase(band: Band, samples: Reals, offset: complex, radius: float) -> None:
    reach = min(int(radius / band.binning) + 1, min(samples.shape) // 4)
    around = np.arange(-reach, reach + 1)
    y, x = round(offset.imag / band.binning) + around, round(offset.real / band.binning) + around
    samples[y[:, None] % samples.shape[0], x % samples.shape[1]] = 0
