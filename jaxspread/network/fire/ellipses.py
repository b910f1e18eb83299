"""The ellipse that a fire from each cell would grow into on even ground."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxspread.network.fire.layers import Floats

MINUTES = 60  # in an hour


class Ellipses(NamedTuple):
    """The size and shape of each cell's ellipse, in arrays of one shape.

    Attributes:
        head, back: rates of spread with and against the heading, in metres a minute.
        length_to_breadth: 1 for a circle.
        heading: where the head runs to, in radians clockwise from north.
    """

    head: Floats
    back: Floats
    length_to_breadth: Floats
    heading: Floats

    @classmethod
    def from_focus(cls, head: Floats, length_to_breadth: Floats, heading: Floats) -> "Ellipses":
        """Ellipses with the ignition at the rear focus (Alexander 1985)."""
        eccentricity = np.sqrt(1 - length_to_breadth**-2.0)
        back = head * (1 - eccentricity) / (1 + eccentricity)
        return cls(*np.broadcast_arrays(head, back, length_to_breadth, heading))


class Metric(NamedTuple):
    """Ellipses in the form that times a step, with the cells on the last axis.

    Stretched across its heading, an ellipse is a circle that grows at `radius` metres an hour
    while its centre moves on at `drift` times that.
    """

    radius: Floats
    drift: Floats
    stretch: Floats
    east: Floats
    north: Floats

    @classmethod
    def of(cls, ellipses: Ellipses) -> "Metric":
        head, back, stretch, heading = ellipses
        burns = (head > 0) & (back > 0)
        drift = np.divide(head - back, head + back, out=np.zeros_like(head), where=burns)
        return cls(
            MINUTES * (head + back) / 2 * burns, drift, stretch, np.sin(heading), np.cos(heading)
        )

    def take(self, cells: NDArray[np.intp]) -> "Metric":
        return Metric(*(part[..., cells] for part in self))

    def hours(self, east: float | Floats, north: float | Floats) -> Floats:
        """The time to cover so many metres; infinite where nothing burns."""
        with np.errstate(divide="ignore"):
            return self._reach(east, north)[2] / self.radius

    def angle(self, east: float, north: float) -> Floats:
        """Where a ray from the ignition meets the ellipse, as a clockwise angle on the circle."""
        along, across, reach = self._reach(east, north)
        return np.arctan2(across, along - self.drift * reach)

    def _reach(self, east: float | Floats, north: float | Floats) -> tuple[Floats, Floats, Floats]:
        """A point along and across the heading, and the radius of the circle that reaches it."""
        along = east * self.east + north * self.north
        across = (east * self.north - north * self.east) * self.stretch
        slack = 1 - self.drift**2
        return along, across, (np.sqrt(along**2 + slack * across**2) - self.drift * along) / slack
