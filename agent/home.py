"""The folder that holds what tiltloop keeps between runs."""

from protocols.home import home

__all__ = ["home"]
