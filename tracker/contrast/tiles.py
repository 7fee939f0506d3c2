"""Frames cut into four overlapping tiles that follow the specimen, and the tiles' Fourier coefficients."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from protocols.arrays import Complexes, Indices, Pixels, Reals
from tracker.defects import filled, remove_spikes
from tracker.fourier import Transform, fast_size
from tracker.reducer import centre

MOST_SIDE = 640  # binned pixels: it bounds the time and the memory, whatever the camera
FINEST_NM = 0.16  # a large frame is binned up to this pixel; specimens have little contrast at finer scales
TAPER = 1 / 16  # of the field, at its edge; tiles overlap by twice this
HIGHEST = 0.48  # cycles per binned pixel
SLOWEST_CYCLES = 4  # per tile; anything slower is illumination
RINGS = 40
LEAST_COVER = 0.3  # of a tile: a frame that shows less of it is left out there


def largest_defocus_nm(field_px: float, pixel_size_nm: float, wavelength_nm: float) -> float:
    """Beyond about this, the lens spreads fine detail over much of a tile."""
    return field_px * pixel_size_nm**2 / wavelength_nm / 2


class Tiling:
    """For frames of one shape. Lengths are in binned pixels, and frequencies stand in order of their radius."""

    def __init__(self, shape: tuple[int, ...], pixel_size_nm: float) -> None:
        self.binning = max(1, min(int(FINEST_NM / pixel_size_nm), min(shape) // 512))
        self.pixel_size_nm = pixel_size_nm * self.binning
        rows, columns = (min(side // self.binning, MOST_SIDE) for side in shape)
        self.field = rows, columns
        self._tile = tall, wide = fast_size(int(rows * (0.5 + TAPER))), fast_size(int(columns * (0.5 + TAPER)))
        self._windows = [_windows(side, tile) for side, tile in zip(self.field, self._tile, strict=True)]
        self._transform = Transform(self._tile, forward=True, reused=False)
        frequency = np.fft.rfftfreq(wide) + 1j * np.fft.fftfreq(tall)[:, None]
        # A camera's rows and columns put their pattern on the axes.
        used = (frequency.real * frequency.imag != 0) & (abs(frequency) >= SLOWEST_CYCLES / min(self._tile))
        places = np.flatnonzero(used & (abs(frequency) <= HIGHEST))
        self._places = places[np.argsort(abs(frequency).ravel()[places], kind="stable")]
        self.frequency: Complexes = frequency.ravel()[self._places]
        self.radius: Reals = abs(self.frequency)
        self.ring: Indices = (self.radius / HIGHEST * min(RINGS, min(self._tile) / 4)).astype(np.intp)
        # Tapers and overlaps make coefficients share their noise, which raises a sum's variance by this factor.
        self.redundancy = float(np.prod([_redundancy(*each) for each in zip(self._windows, self.field, strict=True)]))

    def reduced(self, pixels: Pixels) -> Reals:
        """The centre of a frame, binned and without defects, as its departure from its own level."""
        (rows, columns), binning = self.field, self.binning
        pixels = centre(pixels, (rows * binning, columns * binning))
        pixels = pixels if np.isfinite(pixels).all() else filled(pixels)
        image = pixels.reshape(rows, binning, columns, binning).sum(axis=1, dtype=float).sum(axis=2)
        remove_spikes(image)
        mean, spread = image.mean(), image.std() or 1.0
        relative: Reals = ((image - mean) / (mean if mean > spread / 2 else spread)).astype(np.float32)
        return relative

    def spectra(self, images: Sequence[Reals], offsets: Sequence[complex]) -> tuple[Complexes, Reals, Complexes]:
        """Each image is read `offset` whole pixels further on. Returns spectra, weights and centres.

        Each is by tile and frame. A weight is 1 for a tile that lies wholly in its frame, and a
        centre is that of the part that does.
        """
        spectra = np.zeros((len(_CORNERS), len(images), len(self.frequency)), np.complex64)
        weights, centres = np.zeros(spectra.shape[:2], np.float32), np.zeros(spectra.shape[:2], complex)
        for k, (image, offset) in enumerate(zip(images, offsets, strict=True)):
            down, across = (self._parts(axis, int(by)) for axis, by in enumerate((offset.imag, offset.real)))
            for j, (y, x) in enumerate(_CORNERS):
                (rows, wy, cover_y, noise_y, cy), (columns, wx, cover_x, noise_x, cx) = down[y > 0], across[x > 0]
                centres[j, k] = complex(cx, cy)
                if (cover := cover_y * cover_x) >= LEAST_COVER:
                    tile = image.take(rows, axis=0).take(columns, axis=1)
                    tile -= wy @ tile @ wx / (wy.sum() * wx.sum())
                    np.multiply(tile * (wy[:, None] / np.float32(cover)), wx, out=self._transform.image)
                    self._transform.execute()
                    spectra[j, k] = self._transform.spectrum.ravel()[self._places]
                    # The noise is scaled up, and the missing part of the specimen is about as much noise again.
                    weights[j, k] = 1 / (2 * noise_y * noise_x / cover**2 - 1)
        return spectra, weights, centres

    def _parts(self, axis: int, offset: int) -> list[tuple[Indices, Reals, float, float, float]]:
        """Along one axis, for both tiles: pixels, window, the shares of signal and noise that it keeps, centre."""
        side, tile, parts = self.field[axis], self._tile[axis], []
        for start, window in zip((0, side - tile), self._windows[axis], strict=True):
            places = np.arange(tile) + start
            inside = np.minimum(1, _edge(places + offset, side) / _edge(places, side)).astype(np.float32)
            kept = window * inside
            cover = float(kept @ window)
            middle = float(kept * window @ places) / max(cover, 1e-9) - (side - 1) / 2
            parts.append(((places + offset).clip(0, side - 1), kept, cover, float(kept @ kept), middle))
        return parts


_CORNERS = ((-1, -1), (-1, 1), (1, -1), (1, 1))


def _edge(places: Indices, side: int) -> Reals:
    taper: Reals = (
        np.sin(np.pi / 2 * np.clip(np.minimum(places + 0.5, side - 0.5 - places) / (TAPER * side), 0, 1)) ** 2
    )
    return taper


def _windows(side: int, tile: int) -> tuple[Reals, Reals]:
    """Of unit norm. Where the two overlap, their squares add up to a constant."""
    places = np.arange(tile)
    window = _edge(places, side) * np.sin(np.pi / 2 * np.minimum(1, (tile - 0.5 - places) / (2 * tile - side)))
    window = (window / np.linalg.norm(window)).astype(np.float32)
    return window, window[::-1]


def _redundancy(windows: tuple[Reals, Reals], side: int) -> float:
    tile, weight = len(windows[0]), np.zeros(side)
    weight[:tile] += windows[0] ** 2
    weight[-tile:] += windows[1] ** 2
    return float(2 * tile * (weight @ weight) / weight.sum() ** 2)
