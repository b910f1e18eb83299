"""What every model of fire behaviour gives: fuels from codes, and ellipses from weather."""

import abc
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from jaxspread.network.fire import layers
from jaxspread.network.fire.ellipses import Ellipses
from jaxspread.network.fire.layers import Floats
from jaxspread.network.fire.weather import Conditions, Weather

NO_FUEL = 0.0
_NOT_FUELS = ("NONFUEL", "NF", "WA", "WATER", "NONBURNABLE", "NB", "NODATA")


class Ground(NamedTuple):
    """The cells of a map, flattened row by row.

    Attributes:
        fuel: the fire model's standard code, or `NO_FUEL`.
        slope: rise over run.
        uphill: the bearing of the steepest climb, in radians clockwise from north.
        shape: rows and columns.
    """

    fuel: Floats
    slope: Floats
    uphill: Floats
    shape: tuple[int, int]


class Behaviour(abc.ABC):
    """A model of how fast, and in what shape, each fuel burns."""

    name: ClassVar[str]
    grids: ClassVar[tuple[str, ...]] = ()  # the settings that may have a value for each cell

    @abc.abstractmethod
    def decode(self, grid: Floats, table: Mapping[float, str | float] | None) -> Floats:
        """The `Ground.fuel` of each entry of the user's grid; NaN stays NaN."""

    @abc.abstractmethod
    def fuel(self, name: str | float) -> float:
        """The `Ground.fuel` of one fuel, given by its name or its standard code."""

    @abc.abstractmethod
    def ellipses(self, ground: Ground, now: Conditions) -> Ellipses:
        """Each cell's ellipse under these conditions."""

    @abc.abstractmethod
    def assumptions(self, ground: Ground, weather: Sequence[Weather]) -> list[str]:
        """Sentences on the defaults that this map and weather leave the model to take."""

    def without_grids(self) -> "Behaviour":
        """The model without whatever ties it to one map."""
        return self


class Fuels(Behaviour):
    """A model with a standard list of fuels, each with a name and a code."""

    system: ClassVar[str]
    examples: ClassVar[str]

    @abc.abstractmethod
    def by_code(self, code: float) -> float | None:
        """The fuel with this standard code, if there is one."""

    @abc.abstractmethod
    def by_name(self, name: str) -> float | None:
        """The fuel with this name, in capitals and without spaces or hyphens, if there is one."""

    def decode(self, grid: Floats, table: Mapping[float, str | float] | None) -> Floats:
        if table is None:
            remedy = "Give fuel_factors a lookup table with the columns code and fuel_type."
            return layers.decode(grid, self.by_code, f"Code {{}} is no {self.system}. {remedy}")

        def meaning(code: float) -> float | None:
            return self.fuel(table[code]) if code in table else None

        remedy = f"Add each to fuel_factors, with a name such as {self.examples} or Non-fuel."
        return layers.decode(grid, meaning, f"No fuel type for code {{}}. {remedy}")

    def fuel(self, name: str | float) -> float:
        try:
            found = self.by_code(float(name))
        except ValueError:
            folded = "".join(c for c in str(name).upper() if c not in " -_")
            found = NO_FUEL if folded in _NOT_FUELS else self.by_name(folded)
        if found is None:
            raise ValueError(
                f"{name!r} is no {self.system}. Give a name such as {self.examples} or Non-fuel, "
                "or choose another fire_model."
            )
        return found


def settled(own: Floats | None, weathers: Floats | None, default: float | Floats) -> Floats:
    """The model's own value, else the weather's, else the default."""
    return np.asarray(next(value for value in (own, weathers, default) if value is not None), float)


def origins(
    own: Mapping[str, Floats], weather: Sequence[Weather], defaults: Mapping[str, str]
) -> list[str]:
    """Say which of `defaults` are taken, and which of the weather's values `own` overrides."""
    said = []
    for key, default in defaults.items():
        given = [key in scenario.dryness for scenario in weather]
        if key in own and any(given):
            said.append(f"The weather's {key} is replaced by the one that was set.")
        elif key not in own and not all(given):
            said.append(f"Took {default}. Set {key} to change it.")
    return said
