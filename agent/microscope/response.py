"""From a microscope's own units and axes to true units on the camera's axes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf

from agent.estimation.observation import Known

PROBE_TILT = "probe_tilt"  # the one setting of `Optics` that moves and is not a `Knob`
MOST_UNEVEN = 4.0  # a knob that is this much stronger in one direction than in another has a dead coil


@dataclass(frozen=True)
class LinearMap:
    """A real 2×2 map of points, by what it makes of one unit along x and along y."""

    x: complex = 1 + 0j
    y: complex = 1j

    @staticmethod
    def of(direct: complex, mirror: complex = 0j) -> LinearMap:
        return LinearMap(direct + mirror, 1j * (direct - mirror))

    def __call__(self, point: complex) -> complex:
        return self.x * point.real + self.y * point.imag

    def __matmul__(self, first: LinearMap) -> LinearMap:
        return LinearMap(self(first.x), self(first.y))

    def __sub__(self, other: LinearMap) -> LinearMap:
        return LinearMap(self.x - other.x, self.y - other.y)

    def __truediv__(self, divisor: float) -> LinearMap:
        return LinearMap(self.x / divisor, self.y / divisor)

    @property
    def direct(self) -> complex:
        """The map is z → direct·z + mirror·conj(z)."""
        return (self.x - 1j * self.y) / 2

    @property
    def mirror(self) -> complex:
        return (self.x + 1j * self.y) / 2

    @property
    def least(self) -> float:
        """The gain in the weakest direction."""
        return abs(abs(self.direct) - abs(self.mirror))

    @property
    def most(self) -> float:
        return abs(self.direct) + abs(self.mirror)

    @property
    def unevenness(self) -> float:
        return self.most / self.least if self.least else inf

    @property
    def inverse(self) -> LinearMap:
        determinant = (self.x.conjugate() * self.y).imag
        return LinearMap(complex(self.y.imag, -self.x.imag), complex(-self.y.real, self.x.real)) / determinant


@dataclass(frozen=True)
class Response:
    """Of one setting. All but `error` is per unit of the microscope's own, or in such units."""

    gain: LinearMap = LinearMap()
    error: float = 0.0  # one sigma of each element of `gain`, relative to its scale
    backlash: float = 0.0  # the dead travel after a reversal, on the worse axis
    approach: float = 0.0  # every value is reached from this far below it, on both axes


@dataclass(frozen=True)
class Behaviour:
    """Of a microscope in one mode. `responses` is by field of `Optics`; a knob without one must not be moved."""

    responses: Mapping[str, Response] = field(default_factory=dict)
    settle_s: float | None = None  # the declared wait if None
    instrument: Mapping[str, Known] = field(default_factory=dict)  # by state of the filter

    @property
    def approaches(self) -> dict[str, float]:
        return {name: response.approach for name, response in self.responses.items()}
