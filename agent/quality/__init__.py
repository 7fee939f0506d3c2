"""Measures of image quality."""

from agent.quality.ssnr import Ssnr, measure_ssnr

__all__ = ["Ssnr", "measure_ssnr"]
