"""Measures of image quality."""

from agent.quality.ssnr import measure_ssnr

__all__ = ["measure_ssnr"]
