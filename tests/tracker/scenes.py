"""Frames with known shifts: crops of one texture, moved by the Fourier shift theorem."""

import numpy as np
from scipy import fft, ndimage

SIDE = 640


def texture(seed=0, blur=1.5):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(SIDE, SIDE)), blur, mode="wrap")
    return 1 + 0.2 * field / field.std()


def lattice(spacing=8.0, defects=0.0):
    y, x = np.mgrid[:SIDE, :SIDE] * 2 * np.pi / spacing
    return 1 + 0.2 * (np.cos(x) + np.cos(y)) + defects * (texture() - 1)


def views(scene, shifts, shape=(192, 192), dose=100.0, gain=1.0, seed=1):
    rng, spectrum = np.random.default_rng(seed), fft.rfft2(scene)
    for shift in shifts:
        moved = fft.irfft2(ndimage.fourier_shift(spectrum, (shift.imag, shift.real), n=scene.shape[1]), scene.shape)
        yield rng.poisson(dose * gain * moved[: shape[0], : shape[1]].clip(0)).astype(np.uint16)


def errors(found, shifts):
    """In px, of the frames that are not flagged, counted from the first of them."""
    pairs = [
        (complex(f.shift_x_px, f.shift_y_px), true) for f, true in zip(found, shifts, strict=True) if not f.flagged
    ]
    return np.array([abs(shift - (true - pairs[0][1])) for shift, true in pairs])


def flagged(found):
    return [each.index for each in found if each.flagged]
