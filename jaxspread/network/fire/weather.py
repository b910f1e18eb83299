"""Wind, and the weather that sets how dry the fuel is."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxspread._checks import checked, scalar
from jaxspread.network.fire.layers import Floats

KMH_PER_MS = 3.6
MOST_FFMC = 101
# Scott and Burgan (2005), tables 3 and 4, in percent: 1, 10 and 100-hour dead fuel; and live
# herbaceous and woody fuel.
_DEAD = {"1": (3, 4, 5), "2": (6, 7, 8), "3": (9, 10, 11), "4": (12, 13, 14)}
_LIVE = {"1": (30, 60), "2": (60, 90), "3": (90, 120), "4": (120, 150)}
_LEAST_LIVE = 10  # percent. No living plant is this dry, so such a value is a fraction.


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Wind:
    """A steady wind, or a forecast with one speed and direction per snapshot.

    Each part is a number, a list with an entry for each time, a ``(rows, columns)`` grid, or
    ``(times, rows, columns)``. FBP and Rothermel take it as the wind in the open at 10 m.

    Args:
        from_degrees: where the wind comes from, clockwise from north, as weather reports have it:
            45 is a northeasterly.
        speed_ms: the speed in metres a second.
        speed_kmh: the speed in kilometres an hour, in place of `speed_ms`.
        interval: how long each entry of a forecast lasts in the time unit of the rates. Without
            it, one stage of the cellular model, or one hour of the others.

    >>> float(Wind(speed_kmh=36, from_degrees=270).speed_ms)
    10.0
    """

    speed_ms: Floats
    from_degrees: Floats
    interval: float | None

    def __init__(
        self,
        *,
        from_degrees: ArrayLike,
        speed_ms: ArrayLike | None = None,
        speed_kmh: ArrayLike | None = None,
        interval: float | None = None,
    ) -> None:
        if (speed_ms is None) == (speed_kmh is None):
            raise ValueError("Give the wind's speed once, as speed_ms or as speed_kmh.")
        name, given = ("speed_ms", speed_ms) if speed_kmh is None else ("speed_kmh", speed_kmh)
        parts = [checked(name, given), checked("from_degrees", from_degrees, -360, 360)]
        lengths = {len(part) for part in parts if part.ndim % 2}
        grids = {part.shape[-2:] for part in parts if part.ndim > 1}
        if max(p.ndim for p in parts) > 3 or len(lengths) > 1 or len(grids) > 1 or 0 in lengths:
            raise ValueError(
                f"{name} has shape {parts[0].shape} and from_degrees {parts[1].shape}. "
                "Give numbers or grids, or lists of them with one entry per forecast time."
            )
        if interval is not None and not lengths:
            raise ValueError("A steady wind has no interval. Leave it out, or give a forecast.")
        parts = [part[:, None, None] if grids and part.ndim == 1 else part for part in parts]
        speed, direction = np.broadcast_arrays(
            parts[0] if speed_kmh is None else parts[0] / KMH_PER_MS, parts[1]
        )
        object.__setattr__(self, "speed_ms", speed)
        object.__setattr__(self, "from_degrees", direction)
        object.__setattr__(self, "interval", interval)

    @property
    def times(self) -> int | None:
        """How many entries a forecast has; None for a steady wind."""
        return len(self.speed_ms) if self.speed_ms.ndim % 2 else None

    def check_fits(self, shape: tuple[int, ...]) -> None:
        """Refuse grids of other cells than the map's."""
        if self.speed_ms.ndim > 1 and self.speed_ms.shape[-2:] != shape:
            raise ValueError(
                f"The wind has grids of shape {self.speed_ms.shape[-2:]} but fuel has {shape}. "
                "Give grids of the same cells."
            )


class Conditions(NamedTuple):
    """The weather at one time. The wind is a number or one value per cell; None is not known."""

    speed_ms: Floats
    from_degrees: Floats
    ffmc: Floats | None = None
    bui: Floats | None = None
    curing: Floats | None = None
    moisture: Floats | None = None

    def averaged(self) -> "Conditions":
        """The same with the mean wind of all cells."""
        mean = np.mean(self.speed_ms * np.exp(1j * np.radians(self.from_degrees)), keepdims=True)
        return self._replace(speed_ms=np.abs(mean), from_degrees=np.angle(mean, deg=True))


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Weather:
    """One weather scenario: the wind and the dryness of the fuel, steady or row by row.

    What is left out comes from the fire model; see `FBP` and `Rothermel`.

    Args:
        wind: its `interval` is how many hours a row lasts.
        ffmc: the Fine Fuel Moisture Code, as a number or one for each row.
        bui: the Buildup Index, likewise.
        curing: the percentage of grass that is dead, likewise.
        moisture: percentages for 1, 10 and 100-hour dead fuel and for live herbaceous and woody
            fuel, as five numbers or five for each row; or a scenario of Scott and Burgan (2005)
            from ``"D1L1"``, the driest, to ``"D4L4"``.
        weight: how likely this scenario is, against the others of a season.
        name: what messages call it.

    >>> Weather(Wind(speed_kmh=[20, 30], from_degrees=250, interval=2), ffmc=91, bui=80).hours
    4.0
    """

    wind: Wind
    dryness: dict[str, Floats]
    weight: float
    name: str

    def __init__(
        self,
        wind: Wind,
        *,
        ffmc: ArrayLike | None = None,
        bui: ArrayLike | None = None,
        curing: ArrayLike | None = None,
        moisture: ArrayLike | str | None = None,
        weight: float = 1.0,
        name: str = "",
    ) -> None:
        if not isinstance(wind, Wind):
            raise ValueError(
                f"wind={wind!r} does not say its units. Pass Wind(speed_ms=..., from_degrees=...), "
                "or speed_kmh for the speed."
            )
        dryness = checked_dryness(ffmc=ffmc, bui=bui, curing=curing, moisture=moisture)
        for key, values in dryness.items():
            if values.shape[: values.ndim - (key == "moisture")] not in ((), (wind.times,)):
                raise ValueError(
                    f"{key} has shape {values.shape}, but the wind has {wind.times or 'no'} rows. "
                    "Give one value, or one for each row of the wind."
                )
        object.__setattr__(self, "wind", wind)
        object.__setattr__(self, "dryness", dryness)
        object.__setattr__(self, "weight", float(scalar("weight", weight)))
        object.__setattr__(self, "name", name)

    @property
    def interval(self) -> float:
        """How many hours a row lasts."""
        given = self.wind.interval
        return 1.0 if given is None else float(scalar("interval", given, open_low=True))

    @property
    def hours(self) -> float | None:
        """How long the rows last in all; None for steady weather."""
        return self.wind.times and self.wind.times * self.interval

    def at(self, hour: float) -> Conditions:
        """The conditions at a time. After the last row they stay as they are."""
        wind = self.wind
        row = min(int(hour / self.interval), wind.times - 1) if wind.times else ()
        speed, direction = (part[row] for part in (wind.speed_ms, wind.from_degrees))
        dryness = {
            key: values[row] if values.ndim > (key == "moisture") else values
            for key, values in self.dryness.items()
        }
        return Conditions(speed.ravel(), direction.ravel(), **dryness)


def checked_dryness(**given: ArrayLike | str | None) -> dict[str, Floats]:
    """Those of `ffmc`, `bui`, `curing` and `moisture` that are given, as checked numbers."""
    most = {"ffmc": MOST_FFMC, "bui": np.inf, "curing": 100}
    return {
        key: _moisture(value) if key == "moisture" else checked(key, value, 0, most[key])
        for key, value in given.items()
        if value is not None
    }


def _moisture(given: ArrayLike | str) -> Floats:
    wanted = (
        "Give five percentages (1, 10 and 100-hour dead fuel, live herbaceous and live woody), "
        "such as 6,7,8,60,90, or a scenario from D1L1 to D4L4."
    )
    if isinstance(given, str):
        if not (named := re.fullmatch("D([1-4])L([1-4])", given.strip().upper())):
            raise ValueError(f"moisture {given!r} is not understood. {wanted}")
        given = _DEAD[named[1]] + _LIVE[named[2]]
    values = checked("moisture", given)
    if values.shape[-1:] != (5,):
        raise ValueError(f"moisture has shape {values.shape}. {wanted}")
    if values[..., 3:].min() < _LEAST_LIVE:
        raise ValueError(f"A live moisture of {values[..., 3:].min():g}% is impossible. {wanted}")
    return values
