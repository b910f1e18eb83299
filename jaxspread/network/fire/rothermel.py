"""Rothermel's surface fire, from the equations as Andrews (2018, RMRS-GTR-371) collects them.

The equations are in feet, pounds, minutes and BTU, and their coefficients are as published.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxspread.network.fire.behaviour import NO_FUEL, Fuels, Ground, origins, settled
from jaxspread.network.fire.ellipses import Ellipses
from jaxspread.network.fire.fuel_beds import FIRST_DYNAMIC, FUEL_BEDS, NON_BURNABLE
from jaxspread.network.fire.layers import Floats, layer
from jaxspread.network.fire.weather import Conditions, Weather, checked_dryness

FOOT = 0.3048  # metres
_TON_AN_ACRE = 2000 / 43_560  # pounds a square foot
_MPH = 88  # feet a minute
_TEN_METRES = 1.15  # how much stronger the wind is at 10 m than at 20 feet
_PARTICLE_DENSITY, _MINERALS, _EFFECTIVE_MINERALS = 32.0, 0.0555, 0.010
_TEN_HOUR, _HUNDRED_HOUR = 109.0, 30.0  # surface area to volume
_SIZE_CLASSES = (16, 48, 96, 192, 1200)  # Albini's (1976) bounds on that ratio
_LONGEST = 8.0  # length to breadth, as in Behave and FARSITE
_MOISTURE = "D2L2"
_NUMBERS = {bed.name: float(number) for number, bed in FUEL_BEDS.items()}


class Rothermel(Fuels):
    """Surface rates of spread by Rothermel (1972), for the 13 and the 40 standard fuel models.

    Wind and slope add as vectors, the effective wind is limited, and the ellipse is that of
    Anderson (1983), all as in Behave.

    Args:
        moisture: five percentages or a scenario, as for `Weather`, whose own it replaces. By
            default the weather's, or ``"D2L2"``: 6, 7 and 8% dead, and 60 and 90% live.
        wind_adjustment: the wind at midflame as a share of that at 20 feet, as a number or a
            grid; 0.1 to 0.3 under a canopy. By default that of each fuel bed in the open.

    >>> Rothermel(moisture="D1L2").fuel("GR2")
    102.0
    """

    name, system, examples = "rothermel", "standard fuel model", "GR2, TL3, FM10"
    grids = ("wind_adjustment",)

    def __init__(
        self, *, moisture: ArrayLike | str | None = None, wind_adjustment: ArrayLike | None = None
    ) -> None:
        self.dryness = checked_dryness(moisture=moisture)
        if any(values.ndim > 1 for values in self.dryness.values()):
            raise ValueError("moisture has rows. Give five numbers, or put the rows in a Weather.")
        self.wind_adjustment = wind_adjustment

    def by_code(self, code: float) -> float | None:
        if code in NON_BURNABLE or code == NO_FUEL:
            return NO_FUEL
        return code if code in FUEL_BEDS else None

    def by_name(self, name: str) -> float | None:
        if name[:2] == "NB" and name[2:].isdecimal():
            return NO_FUEL
        return _NUMBERS.get(name.replace("FBFM", "FM").replace("FM0", "FM"))

    def ellipses(self, ground: Ground, now: Conditions) -> Ellipses:
        default = checked_dryness(moisture=_MOISTURE)["moisture"]
        moisture = settled(self.dryness.get("moisture"), now.moisture, default) / 100
        numbers, where = np.unique(ground.fuel, return_inverse=True)
        each = np.array([_still_air(int(number), moisture) for number in numbers])
        fire = _Fire(*each[where].T)
        adjustment = np.asarray(fire.unsheltered)
        if self.wind_adjustment is not None:
            burns = (ground.fuel != NO_FUEL).reshape(ground.shape)
            adjustment = layer("wind_adjustment", self.wind_adjustment, burns, high=1)
        midflame = now.speed_ms * 60 / FOOT / _TEN_METRES * adjustment
        by_wind, by_slope = fire.wind * midflame**fire.power, fire.slope * ground.slope**2
        downwind = np.radians(now.from_degrees + 180)
        east = by_wind * np.sin(downwind) + by_slope * np.sin(ground.uphill)
        north = by_wind * np.cos(downwind) + by_slope * np.cos(ground.uphill)
        # The wind that would do alone what wind and slope do together.
        effective = np.minimum((np.hypot(east, north) / fire.wind) ** (1 / fire.power), fire.limit)
        head = FOOT * fire.rate * (1 + fire.wind * effective**fire.power)
        mph = effective / _MPH
        ratio = 0.936 * np.exp(0.1147 * mph) + 0.461 * np.exp(-0.0692 * mph) - 0.397
        return Ellipses.from_focus(head, ratio.clip(1, _LONGEST), np.arctan2(east, north))

    def assumptions(self, ground: Ground, weather: Sequence[Weather]) -> list[str]:
        default = f"the moisture scenario {_MOISTURE}: 6, 7 and 8% dead, and 60 and 90% live"
        said = origins(self.dryness, weather, {"moisture": default})
        if self.wind_adjustment is None:
            said.append("Took the fuel as open to the wind. Under a canopy, set wind_adjustment.")
        return [*said, "Crown fire, spotting and suppression are not modelled."]

    def without_grids(self) -> "Rothermel":
        given = self.wind_adjustment
        typical = None if given is None else np.nanmedian(np.asarray(given, float))
        return Rothermel(moisture=self.dryness.get("moisture"), wind_adjustment=typical)


class _Fire(NamedTuple):
    """A fuel bed at one moisture. The defaults are those of no fuel.

    The rate of spread is ``rate * (1 + wind * U**power + slope * tan(angle)**2)``, for a midflame
    wind ``U`` of at most `limit`; `unsheltered` is the wind adjustment factor in the open.
    """

    rate: float = 0.0
    wind: float = 1.0
    power: float = 1.0
    slope: float = 0.0
    limit: float = 0.0
    unsheltered: float = 0.0


def _still_air(number: int, moisture: Floats) -> _Fire:
    if number == NO_FUEL:
        return _Fire()
    bed = FUEL_BEDS[number]
    # Six classes: 1, 10 and 100-hour fuel and cured herbs, which are dead; live herbs and wood.
    cured = _cured(moisture[3]) if number >= FIRST_DYNAMIC else 0.0
    herbs = bed.loads[3]
    load = _TON_AN_ACRE * np.r_[bed.loads[:3], cured * herbs, (1 - cured) * herbs, bed.loads[4]]
    ratio = np.r_[bed.ratios[0], _TEN_HOUR, _HUNDRED_HOUR, bed.ratios[1], bed.ratios[1:]]
    wet = moisture[[0, 1, 2, 0, 3, 4]]
    dead = np.arange(6) < 4
    area = ratio * load
    weight = area / area.sum()

    sigma, density = weight @ ratio, load.sum() / bed.depth
    packing = density / _PARTICLE_DENSITY
    relative = packing / (3.348 * sigma**-0.8189)
    a = 133 * sigma**-0.7913
    velocity = sigma**1.5 / (495 + 0.0594 * sigma**1.5) * (relative * math.exp(1 - relative)) ** a

    extinction = bed.extinction / 100
    burning = _burning_load(load[dead], ratio[dead], wet[dead], extinction)
    if load[~dead].any():
        fine = load * np.exp(np.where(dead, -138, -500) / ratio)
        dryness = 1 - np.average(wet[dead], weights=fine[dead]) / extinction
        living = max(2.9 * fine[dead].sum() / fine[~dead].sum() * dryness - 0.226, extinction)
        burning += _burning_load(load[~dead], ratio[~dead], wet[~dead], living)
    intensity = velocity * burning * bed.heat * 0.174 * _EFFECTIVE_MINERALS**-0.19

    flux = math.exp((0.792 + 0.681 * sigma**0.5) * (packing + 0.1)) / (192 + 0.2595 * sigma)
    sink = density * weight @ (np.exp(-138 / ratio) * (250 + 1116 * wet))
    return _Fire(
        rate=intensity * flux / sink,
        wind=7.47
        * math.exp(-0.133 * sigma**0.55)
        * relative ** -(0.715 * np.exp(-3.59e-4 * sigma)),
        power=0.02526 * sigma**0.54,
        slope=5.275 * packing**-0.3,
        limit=0.9 * intensity,
        unsheltered=1.83 / math.log((20 + 0.36 * bed.depth) / (0.13 * bed.depth)),
    )


def _cured(moisture: float) -> float:
    """The share of herbs that are dead: all below 30% moisture, and none above 120%."""
    return 1.0 if moisture < 0.3 else max(1.333 - 1.11 * moisture, 0.0)


def _burning_load(load: Floats, ratio: Floats, wet: Floats, extinction: float) -> float:
    """The net load of the dead or the live fuel, times its damping by moisture."""
    weight = ratio * load / (ratio @ load)
    size = np.digitize(ratio, _SIZE_CLASSES)
    net = (1 - _MINERALS) * load @ np.bincount(size, weight)[size]
    r = weight @ wet / extinction
    return 0.0 if r >= 1 else float(net * (1 - 2.59 * r + 5.11 * r**2 - 3.52 * r**3))
