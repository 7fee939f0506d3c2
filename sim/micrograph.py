"""A user's micrograph as the texture of a specimen."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import get_args

import numpy as np

from protocols.arrays import Pixels, Reals
from protocols.errors import BadInput
from sim.scenario import MIN_SIDE, BuiltInSpecimen

_SEAM_PX = 32
_OUTLIER_PERCENT = 0.1  # the micrograph's own hot and dead pixels are not specimen


def periodic_texture(path: Path, shape: tuple[int, int]) -> Reals:
    """The first image of the file, cropped or mirrored to `shape`, with zero mean, unit variance and no seam."""
    rows, columns = (side + _SEAM_PX for side in shape)
    image = np.array(_first_image(path)[:rows, :columns], float)
    finite = np.isfinite(image)
    low, middle, high = np.percentile(
        image[finite] if finite.any() else 0, [_OUTLIER_PERCENT, 50, 100 - _OUTLIER_PERCENT]
    )
    if low == high:
        raise BadInput(f"{path}: the image has no contrast; choose another, or the specimen vacuum")
    image = np.where(finite, image, middle).clip(low, high)
    image = np.pad(image, ((0, rows - image.shape[0]), (0, columns - image.shape[1])), "symmetric")
    fade = np.linspace(0, 1, _SEAM_PX)[:, None]
    for _ in range(2):
        image[:_SEAM_PX] = fade * image[:_SEAM_PX] + (1 - fade) * image[-_SEAM_PX:]
        image = image[:-_SEAM_PX].T
    texture: Reals = ((image - image.mean()) / image.std()).astype(np.float32)
    return texture


def _first_image(path: Path) -> Pixels:
    if not path.is_file():
        names = ", ".join(get_args(BuiltInSpecimen))
        raise BadInput(f"specimen {path}: there is no such file; give one of {names}, or the path of a micrograph")
    try:
        image = _read(path)
    except Exception as error:  # each reader has its own family of errors for a damaged file
        raise BadInput(f"{path}: cannot be read as an MRC, TIFF or .npy image: {error}") from error
    if image.ndim == 3 and image.shape[-1] in (3, 4):
        image = image[..., :3].mean(axis=-1)
    while image.ndim > 2 and len(image):
        image = image[0]
    if image.ndim != 2 or min(image.shape) < MIN_SIDE or image.dtype.kind not in "uif":
        raise BadInput(f"{path}: a specimen must be an image of real numbers, at least {MIN_SIDE} pixels a side")
    return image


def _read(path: Path) -> Pixels:
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return np.asarray(np.load(path, mmap_mode="r"))
    if suffix in (".tif", ".tiff"):
        import tifffile

        return tifffile.imread(path, key=0)
    import mrcfile

    # Old headers have no map id. mrcfile warns of that, and gives no data when the fault is worse.
    opener = mrcfile.open if suffix in (".gz", ".bz2") else mrcfile.mmap
    with warnings.catch_warnings(action="ignore"), opener(path, permissive=True) as file:
        if file.data is None:
            raise ValueError("its header does not match its size")
        return np.array(file.data[0] if file.data.ndim > 2 else file.data)
