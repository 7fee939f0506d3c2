"""Frames cut into tiles that cover them and follow the specimen, and the tiles' Fourier coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from protocols.arrays import Complexes, Reals
from tracker.contrast.image import taper
from tracker.contrast.phase import Sampling, shapes
from tracker.fourier import Transform, fast_size

TILE, MOST_ACROSS = 300, 6  # the usual side of a tile in pixels, and the most tiles along one axis
# In cycles per pixel. Coarser contrast comes from thickness and diffraction, which the model lacks.
BAND_EDGES = np.array([0.035, 0.065, 0.1, 0.15, 0.21, 0.28, 0.35, 0.42, 0.49])
RADII = (BAND_EDGES[1:] + BAND_EDGES[:-1]) / 2
MOST_IN_BAND = 48_000  # coefficients, over all tiles


def largest_defocus_nm(field_px: float, pixel_size_nm: float, wavelength_nm: float) -> float:
    """Beyond about this, the lens spreads fine detail over much of a tile."""
    return field_px * pixel_size_nm**2 / wavelength_nm / 2


@dataclass(frozen=True, eq=False)
class Band:
    """A ring of frequencies in random order, so that the first few are a fair sample of it."""

    frequency: Complexes
    shapes: Reals


@dataclass(frozen=True, eq=False)
class Tiles:
    """Of one frame. Places on the specimen count in pixels from the middle of the area's first frame."""

    spectra: Sequence[Complexes]  # for each band: (tiles, frequencies)
    power: Reals  # of all tiles together, on the whole grid of frequencies
    offset: complex  # the whole pixels by which the tiles have followed the specimen
    windows: Sequence[tuple[Reals, Reals]]  # along y and along x: each tile's first place, and its window


class Tiling:
    """For images of one shape. Use it from one thread."""

    def __init__(self, shape: tuple[int, ...], sampling: Sampling) -> None:
        # Once it has freed a block this large, glibc keeps smaller ones for reuse. New pages cost a third of the time.
        np.empty(30 << 20, np.uint8)
        self.sampling, self.shape = sampling, shape
        self.grid = rows, columns = tuple(
            int(np.clip(round(side / TILE), min(2, side // 64) or 1, MOST_ACROSS)) for side in shape
        )
        self._steps = shape[0] // rows, shape[1] // columns
        tall, wide = fast_size(self._steps[0]), fast_size(self._steps[1])
        self._transform = Transform((tall, wide), forward=True, reused=False)
        self.frequency: Complexes = np.fft.rfftfreq(wide) + 1j * np.fft.fftfreq(tall)[:, None]
        frequency, rng = self.frequency.ravel(), np.random.default_rng(0)
        radius = np.abs(frequency) * (frequency.real * frequency.imag != 0)  # the axes hold the camera's own pattern
        rings = (np.flatnonzero((radius >= low) & (radius < high)) for low, high in pairwise(BAND_EDGES))
        self._places = [rng.permutation(each)[: MOST_IN_BAND // (rows * columns)] for each in rings]
        self.bands = [Band(frequency[each].astype(np.complex64), shapes(frequency[each])) for each in self._places]

    def cut(self, image: Reals, shift: complex) -> Tiles:
        """`shift` is the frame's, in pixels. A tile that has left the view is replaced by the one that has entered."""
        offset = complex(round(shift.real), round(shift.imag))
        down, across = self._along(0, int(offset.imag)), self._along(1, int(offset.real))
        transform, spectra = self._transform, []
        for (rows, wy), (columns, wx) in product(down[2], across[2]):
            transform.image[:] = 0
            part = transform.image[rows[1], columns[1]]
            np.multiply(image[rows[0], columns[0]], wx, out=part)
            part *= wy[:, None]
            transform.execute()
            spectra.append(transform.spectrum.ravel().copy())
        whole = np.array(spectra)
        power = np.square(np.abs(whole)).sum(axis=0).reshape(self.frequency.shape)
        return Tiles([whole.take(each, axis=1) for each in self._places], power, offset, [down[:2], across[:2]])

    def in_common(self, frames: Sequence[Tiles]) -> tuple[Reals, Complexes]:
        """How alike the frames' windows on the specimen are, (frames, frames, tiles), and where each tile lies."""
        shares, middles = [], []
        for axis, side in enumerate(self.shape):
            starts, windows = (np.array([each.windows[axis][part] for each in frames]) for part in (0, 1))
            shares.append(np.einsum("kti,lti->klt", windows, windows) * (starts[:, None] == starts))
            middles.append(starts[-1] + np.square(windows[-1]) @ np.arange(windows.shape[2]) - side / 2)
        overlap = shares[0][..., None] * shares[1][..., None, :]
        return overlap.reshape(len(frames), len(frames), -1), (middles[1] + 1j * middles[0][:, None]).ravel()

    def in_view(self, values: Reals, frame: Tiles) -> Reals:
        """A value for each tile, by rows and columns as the tiles lie in this frame."""
        return values.reshape(self.grid)[np.ix_(*(np.argsort(starts) for starts, _ in frame.windows))]

    def _along(self, axis: int, offset: int) -> tuple[Reals, Reals, list[tuple[tuple[slice, slice], Reals]]]:
        """Each tile's first place and window, and then its pixels in the frame and in the tile, with their window."""
        side, step, count = self.shape[axis], self._steps[axis], self.grid[axis]
        starts = (np.arange(count) * step + offset + step // 2) % (count * step) - step // 2
        inside = np.arange(step, dtype=float)
        windows = taper(inside, step, step / 6) * taper(starts[:, None] + inside, side, step / 8)
        windows /= np.linalg.norm(windows, axis=1, keepdims=True)
        parts = []
        for start, window in zip(starts.tolist(), windows, strict=True):
            kept = slice(max(0, -start), min(step, side - start))
            parts.append(((slice(start + kept.start, start + kept.stop), kept), window[kept]))
        return (starts - offset).astype(float), windows, parts
