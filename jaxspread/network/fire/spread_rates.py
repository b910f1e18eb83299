"""Rates of spread that another program has worked out, such as FlamMap."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxspread._checks import one_of
from jaxspread.network.fire.behaviour import NO_FUEL, Behaviour, Ground
from jaxspread.network.fire.ellipses import Ellipses
from jaxspread.network.fire.layers import Floats, layer
from jaxspread.network.fire.rothermel import FOOT
from jaxspread.network.fire.weather import Conditions, Weather

# In metres a minute. A chain is 66 feet.
UNITS = {"m/min": 1.0, "m/s": 60.0, "m/h": 1 / 60, "km/h": 1000 / 60}
UNITS |= {"ft/min": FOOT, "ch/h": 66 * FOOT / 60}
_LONGEST = 50  # No fire is this many times longer than wide; such a value marks missing data.


class SpreadRates(Behaviour):
    """A fire model whose grid holds head rates of spread in place of fuel codes.

    The rates already allow for wind and slope. A cell with rate 0 cannot burn. The ignition is at
    the rear focus of each ellipse.

    Args:
        heading: where the head fire runs to, clockwise from north, as a number or a grid.
            Without it, fire spreads alike in all directions.
        length_to_breadth: of the ellipse, as a number or a grid. It is needed with `heading`.
        rate_unit: ``"m/min"``, the default; ``"m/s"``, ``"m/h"``, ``"km/h"``, ``"ft/min"`` or
            ``"ch/h"``.
        heading_unit: ``"degrees"``, the default, or ``"radians"``.

    >>> SpreadRates(heading=90, length_to_breadth=2, rate_unit="m/h").fuel(120)
    2.0
    """

    name, grids = "rates", ("heading", "length_to_breadth")

    def __init__(
        self,
        *,
        heading: ArrayLike | None = None,
        length_to_breadth: ArrayLike | None = None,
        rate_unit: str | None = None,
        heading_unit: str | None = None,
    ) -> None:
        if (heading is None) != (length_to_breadth is None):
            raise ValueError("Give both heading and length_to_breadth, or neither for circles.")
        self.heading, self.length_to_breadth = heading, length_to_breadth
        self.rate_unit = rate_unit and one_of("rate_unit", rate_unit, UNITS)
        angles = ("degrees", "radians")
        self.heading_unit = heading_unit and one_of("heading_unit", heading_unit, angles)

    def decode(self, grid: Floats, table: Mapping[float, str | float] | None) -> Floats:
        if table is not None:
            raise ValueError("A grid of rates has no codes: leave out fuel_factors.")
        layer("the rate of spread", grid, ~np.isnan(grid))
        return grid * UNITS[self.rate_unit or "m/min"]

    def fuel(self, name: str | float) -> float:
        try:
            return float(self.decode(np.array(float(name)), None))
        except ValueError:
            raise ValueError(f"On a grid of rates a fuel is a rate, not {name!r}.") from None

    def ellipses(self, ground: Ground, now: Conditions) -> Ellipses:
        if self.heading is None or self.length_to_breadth is None:
            return Ellipses.from_focus(ground.fuel, np.ones(1), np.zeros(1))
        burns = (ground.fuel != NO_FUEL).reshape(ground.shape)
        ratio = layer("length_to_breadth", self.length_to_breadth, burns, high=_LONGEST)
        if (least := ratio[burns.ravel()].min()) < 1:
            raise ValueError(f"length_to_breadth is {least:g}, but must be at least 1. Invert it.")
        turn = 2 * math.pi if self.heading_unit == "radians" else 360
        heading = layer("heading", self.heading, burns, -1.001 * turn, 1.001 * turn)
        if not self.heading_unit and (heading % 1).any() and np.abs(heading).max() < 2.01 * math.pi:
            raise ValueError("The headings look like radians. Set heading_unit to say which.")
        return Ellipses.from_focus(ground.fuel, np.maximum(ratio, 1), heading * 2 * math.pi / turn)

    def assumptions(self, ground: Ground, weather: Sequence[Weather]) -> list[str]:
        said = [] if self.rate_unit else ["Took the rates as m/min. If not, set rate_unit."]
        if self.heading is None:
            said.append("Fire spreads at the head rate in all directions. Set heading to shape it.")
        return [*said, "Spotting and suppression are not modelled."]
