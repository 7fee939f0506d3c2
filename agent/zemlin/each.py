"""One fit of the Thon rings for each of many images, as a table."""

from __future__ import annotations

import msgspec

from agent.results import Result


class ImageFit(msgspec.Struct, frozen=True):
    """Flat, so that it is a row of a CSV file. The values are None if the image gave none."""

    index: int
    file: str
    status: str  # measured, no_estimate or bad_input
    message: str
    cause: str | None = None
    defocus_nm: float | None = None
    defocus_sigma_nm: float | None = None
    astigmatism_re_nm: float | None = None
    astigmatism_im_nm: float | None = None
    astigmatism_sigma_nm: float | None = None
    voltage_kv: float | None = None
    pixel_size_nm: float | None = None

    @staticmethod
    def of(index: int, file: str, result: Result) -> ImageFit:
        conditions = {"voltage_kv": result.voltage_kv, "pixel_size_nm": result.pixel_size_nm}
        if not result.aberrations:
            return ImageFit(index, file, result.status, result.message, result.cause, **conditions)
        c20, c22 = result.aberrations["c20"], result.aberrations["c22"]
        values = c20.re_nm, c20.sigma, c22.re_nm, c22.im_nm, c22.sigma
        return ImageFit(index, file, result.status, result.message, None, *values, **conditions)


class ImageFits(msgspec.Struct, frozen=True):
    status: str  # measured, if any image was
    message: str
    frames: list[ImageFit]
    warnings: list[str]
