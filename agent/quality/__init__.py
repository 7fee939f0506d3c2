"""Measures of image quality."""

from tracker.ssnr import measure_ssnr

__all__ = ["measure_ssnr"]
