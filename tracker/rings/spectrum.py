"""The power spectrum of an image, cleared of what the camera and crystals put into it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from protocols import BadInput
from protocols.arrays import Complexes, Indices, Pixels, Reals

MIN_SIDE = 64  # fewer pixels cannot resolve a ring
HOT_PIXEL_SIGMAS = 8.0  # beyond Poisson's tail even at one count per pixel
TAPER = 0.05  # of each side: enough to stop the edges' leakage, while it barely blurs the rings
AXIS_WIDTH = 2  # camera lines and image edges lie on the axes, and the taper spreads them by a pixel
SPOT_RATIO = 40.0  # to the median at that radius; the speckle on a bright ring stays below it
# A Thon ring is at most twice as bright as the mean of its neighbourhood, since sin² is at most twice its own mean.
# The margin is for a neighbourhood that holds no whole number of rings.
CRYSTAL_RATIO = 2.5
NEIGHBOURHOOD = 0.25  # of a ring's radius, on each side: wider than the three close rings of hexagonal ice
LARGEST_SPACING_NM = 1.0  # of crystals whose rings are looked for; nearer the centre the spectrum is too steep to tell
# Of an image's phase correlation with itself turned by 180°. A binned spectrum has over 0.4, and a round beam 0.1.
SYMMETRIC = 0.2
CHANCE_SYMMETRY = 20.0  # over the side in pixels; noise reaches about half of it
SYMMETRY_BAND = 0.25  # in cycles per pixel; binning spoils the symmetry of finer detail


@dataclass(frozen=True)
class Cells:
    """Patches of a diffractogram, each the mean of `count` Fourier pixels."""

    angles: Complexes  # θ = λg at the centre
    power: Reals
    count: int
    size: complex  # width + i·height, in rad

    def where(self, chosen: Pixels) -> Cells:
        return Cells(self.angles[chosen], self.power[chosen], self.count, self.size)


@dataclass(frozen=True)
class Diffractogram:
    """The half plane gx > 0 without the axes, as [sign of gy, |gy|, gx]. NaN marks what crystals scatter."""

    power: Reals
    step: complex  # the Fourier pixel's width + i·height, in rad
    nyquist: float  # in rad
    wavelength_nm: float
    anisotropy: complex = 0j  # the true angle is θ + anisotropy·conj(θ), for the angle θ that square pixels would give
    of_spectrum: bool = False  # whether the images were themselves power spectra

    @property
    def finest(self) -> float:
        return max(self.step.real, self.step.imag)

    def cells(self, size: float, band: float) -> Cells:
        """Patches about `size` wide, out to the angle `band`."""
        wide, high = (max(1, round(size / step)) for step in (self.step.real, self.step.imag))
        rows = min(self.power.shape[1], int(band / self.step.imag)) // high
        columns = min(self.power.shape[2], int(band / self.step.real)) // wide
        strips = self.power[:, : rows * high, : columns * wide].reshape(2, rows, high, columns * wide).sum(axis=2)
        power = np.sum([strips[..., k::wide] for k in range(wide)], axis=0, dtype=float) / (wide * high)
        x = (AXIS_WIDTH + (wide - 1) / 2 + wide * np.arange(columns)) * self.step.real
        y = (AXIS_WIDTH + (high - 1) / 2 + high * np.arange(rows)) * self.step.imag
        angles = x + 1j * np.stack([y, -y])[..., None]
        angles += self.anisotropy * angles.conj()
        everything = Cells(angles, power, wide * high, complex(wide * self.step.real, high * self.step.imag))
        return everything.where((abs(angles) <= band) & (power > 0))


def anisotropy_of(ratio: float, azimuth: float) -> complex:
    """The `anisotropy` of images magnified `ratio` times more along `azimuth`, in rad from x to y, than across it."""
    return complex((ratio - 1) / (ratio + 1) * np.exp(2j * azimuth))


def diffractogram(
    images: Iterable[Pixels], pixel_size_nm: float, wavelength_nm: float, anisotropy: complex = 0j
) -> Diffractogram | None:
    """The mean power spectrum of 2-D images of one size, or None if they are all blank.

    If the magnification is anisotropic, `pixel_size_nm` is the mean over directions.
    """
    total, shape, of_spectrum = None, None, False
    for pixels in images:
        if pixels.ndim != 2 or min(pixels.shape) < MIN_SIDE or pixels.shape != (shape := shape or pixels.shape):
            raise BadInput(
                f"an image has the shape {pixels.shape}; Thon rings need images of one size, "
                f"at least {MIN_SIDE} pixels a side"
            )
        if (image := _cleaned(pixels)) is not None:
            transform = fft.rfft2(image, overwrite_x=True)
            of_spectrum = of_spectrum or (total is None and _is_spectrum(pixels, transform))
            power = abs(transform) ** 2
            total = power if total is None else total + power
    if total is None or shape is None:
        return None
    y, x = (np.arange(AXIS_WIDTH, (side + 1) // 2) for side in shape)
    power = total[np.stack([y, -y]), x[0] : x[-1] + 1]
    radius = np.hypot(x.astype("f4") / shape[1], y.astype("f4")[:, None] / shape[0])
    power[_spots(power, radius)] = np.nan
    shells = (radius * min(*shape, 1024)).astype(np.intp)
    innermost = int(min(*shape, 1024) * pixel_size_nm / LARGEST_SPACING_NM)
    power[:, _crystalline_shells(power, shells, innermost)[shells]] = np.nan
    angle = wavelength_nm / pixel_size_nm
    step = complex(angle / shape[1], angle / shape[0])
    return Diffractogram(power, step, angle / 2, wavelength_nm, anisotropy, of_spectrum)


def _cleaned(pixels: Pixels) -> Reals | None:
    """Unit variance, tapered, without hot pixels and camera lines."""
    image: Reals = pixels.astype(np.float64 if pixels.dtype.itemsize > 2 else np.float32)
    valid = np.isfinite(image)
    if not valid.any():
        return None
    if not valid.all():
        image[~valid] = np.median(image[valid])
    image -= image.mean()
    for _ in range(4):  # a very hot pixel hides the less hot ones
        hot = abs(image) > HOT_PIXEL_SIGMAS * image.std()
        if not hot.any() or np.ptp(rest := image[~hot]) == 0:  # sparse counts are all signal
            break
        image[hot] = rest.mean()
        image -= image.mean()
    contrast = image.std()
    image -= image.mean(axis=0)
    image -= image.mean(axis=1, keepdims=True)
    if (spread := image.std()) <= 1e-5 * contrast:  # only rounding is left
        return None
    cleaned: Reals = (image / spread).astype(np.float32, copy=False)
    for view in (cleaned, cleaned.T):
        edge = np.minimum(np.arange(len(view)), np.arange(len(view))[::-1]) + 0.5
        view *= np.sin(np.pi / 2 * np.minimum(1, edge / (TAPER * len(view))), dtype="f4")[:, None] ** 2
    return cleaned


def _spots(power: Reals, radius: Reals) -> Pixels:
    ring = (radius * 128).astype(np.intp)
    logs = np.log(power + 1e-20).mean(axis=0)
    mean_log = np.bincount(ring.ravel(), logs.ravel()) / np.maximum(1, np.bincount(ring.ravel()))
    median = 1.23 * np.exp(mean_log)  # of an exponential distribution, from its geometric mean
    spots: Pixels = power > SPOT_RATIO * median[ring]
    return ndimage.maximum_filter(spots, (1, 3, 3)) if spots.any() else spots


def _crystalline_shells(power: Reals, shells: Indices, innermost: int) -> Pixels:
    """Which shells lie in a ring that is too bright for a Thon ring, or on its flanks."""
    valid = np.isfinite(power)
    counts = np.bincount(shells.ravel(), valid.sum(axis=0).ravel())
    profile = np.bincount(shells.ravel(), np.nansum(power, axis=0).ravel()) / np.maximum(counts, 1)
    index = np.arange(len(profile))
    offsets = (index - index[:, None]) / np.maximum(NEIGHBOURHOOD * index[:, None], 4)
    tested = (index >= innermost) & (counts > 0)
    found = np.zeros(len(profile), bool)
    for _ in range(4):  # a bright ring hides its weaker neighbours
        sides = [(abs(offsets) <= 1) & (sign * offsets > 0) & ~found & (counts > 0) for sign in (1, -1)]
        outer, inner = (side @ profile / np.maximum(side.sum(axis=1), 1) for side in sides)
        level = np.where(outer * inner > 0, np.sqrt(outer * inner), np.inf)  # a geometric mean follows the slope
        peaks = tested & (profile > CRYSTAL_RATIO * level * (1 + 3 / np.sqrt(np.maximum(counts, 1))))
        if not (peaks & ~found).any():
            break
        found |= ndimage.binary_dilation(peaks, iterations=2)
    return found


def _is_spectrum(pixels: Pixels, transform: Complexes) -> bool:
    """Whether an image is the same when turned by 180° about some point, as only a power spectrum is.

    The half of a spectrum that a real FFT gives keeps that symmetry in its first column.
    """
    edge = pixels[1:, 0]
    if len(np.unique(edge)) > len(edge) / 4 and np.allclose(edge, edge[::-1], rtol=1e-3, atol=0):
        return True
    coarse = np.hypot(fft.rfftfreq(pixels.shape[1]), fft.fftfreq(len(pixels))[:, None]) < SYMMETRY_BAND
    turned = np.zeros_like(transform)
    turned[coarse] = (transform[coarse] / (abs(transform[coarse]) + 1e-30)) ** 2
    correlation = fft.irfft2(turned, pixels.shape, overwrite_x=True).max() / coarse.mean()
    return bool(correlation > max(SYMMETRIC, CHANCE_SYMMETRY / np.sqrt(pixels.size)))
