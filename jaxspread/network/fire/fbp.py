"""The Canadian Forest Fire Behavior Prediction System, computed by the package cffdrs-fire."""

import re
from collections.abc import Sequence

import numpy as np

from jaxspread._checks import scalar
from jaxspread.network.fire.behaviour import NO_FUEL, Fuels, Ground, origins, settled
from jaxspread.network.fire.ellipses import Ellipses
from jaxspread.network.fire.layers import Floats
from jaxspread.network.fire.weather import KMH_PER_MS, Conditions, Weather, checked_dryness

# The grid codes of Prometheus and Burn-P3. A pair of types is leafless, then green.
_TYPES = {code: f"C{code}" for code in range(1, 8)}
_TYPES |= {11: "D1", 12: "D2", 13: "D1/D2", 21: "S1", 22: "S2", 23: "S3", 31: "O1a", 32: "O1b"}
_TYPES |= {40: "M1", 50: "M2", 60: "M1/M2", 70: "M3", 80: "M4", 90: "M3/M4"}
_CODES = {name.upper(): code for code, name in _TYPES.items()}
_CODES |= {"D1/2": 13, "M1/2": 60, "M3/4": 90, "O1": 31}
_NON_FUEL = range(100, 106)
# A mixedwood with a percentage of conifer or dead fir has ten times its code, plus that.
_MIXED, _MIXED_END = 400, 1000
_NEARLY_ALL = 100 - 1e-9  # 100 would run into the next type's codes.
_CONIFER, _DEAD_FIR = 50.0, 35.0  # percent, where the code gives none
_FFMC, _BUI, _CURING, _FOLIAR = 90.0, 60.0, 60.0, 100.0


class FBP(Fuels):
    """Rates of spread from the Canadian Forest Fire Behavior Prediction System.

    Head and back rates and the length-to-breadth ratio are those of a fully developed fire, crown
    fire included (Forestry Canada Fire Danger Group 1992; Wotton, Alexander and Taylor 2009).
    A value that is set here replaces the weather's.

    Args:
        ffmc: the Fine Fuel Moisture Code. By default the weather's, or 90.
        bui: the Buildup Index. By default the weather's, or 60.
        curing: the percentage of grass that is dead. By default the weather's, or 60.
        foliar_moisture: of the crowns in percent, which only C-6 responds to. By default 100.
        green: whether aspen is in leaf where the map leaves it open, as with M-1/M-2.

    >>> FBP(curing=80).fuel("M-1 (25 PC)")
    425.0
    """

    name, system, examples = "fbp", "FBP fuel type", "C-2, M-1 (25 PC)"

    def __init__(
        self,
        *,
        ffmc: float | None = None,
        bui: float | None = None,
        curing: float | None = None,
        foliar_moisture: float | None = None,
        green: bool = False,
    ) -> None:
        given = checked_dryness(ffmc=ffmc, bui=bui, curing=curing)
        self.dryness = {key: scalar(key, value) for key, value in given.items()}
        self.foliar_moisture = None
        if foliar_moisture is not None:
            self.foliar_moisture = scalar("foliar_moisture", foliar_moisture, 30, 300)
        self.green = bool(green)

    def by_code(self, code: float) -> float | None:
        if code in _NON_FUEL or code == NO_FUEL:
            return NO_FUEL
        return code if code in _TYPES or (_MIXED < code < _MIXED_END and code % 5 == 0) else None

    def by_name(self, name: str) -> float | None:
        mixed = re.fullmatch(r"(M[1-4](?:/M?[24])?)\(?(\d{1,3})%?(?:PC|PDF|C|DF)?\)?", name)
        if mixed and mixed[1] in _CODES and int(mixed[2]) <= 100:
            return 10.0 * _CODES[mixed[1]] + min(int(mixed[2]), _NEARLY_ALL)
        return float(_CODES[name]) if name in _CODES else None

    def ellipses(self, ground: Ground, now: Conditions) -> Ellipses:
        from cffdrs import cffbps

        codes, where = np.unique(ground.fuel, return_inverse=True)
        names = [self._type(code) for code in codes]
        types = np.array([cffbps.fbpFTCode_AlphaToNum_LUT[name] for name in names])[where]
        percent = np.where(ground.fuel >= _MIXED, ground.fuel % 100, np.nan)

        def each(value: Floats) -> Floats:
            return np.broadcast_to(value, ground.fuel.shape).copy()

        fire = cffbps.FBP()
        fire.initialize(
            fuel_type=types,
            slope=100 * ground.slope,
            aspect=(np.degrees(ground.uphill) + 180) % 360,
            ws=each(now.speed_ms * KMH_PER_MS),
            wd=each(now.from_degrees % 360),
            ffmc=each(settled(self.dryness.get("ffmc"), now.ffmc, _FFMC)),
            bui=each(settled(self.dryness.get("bui"), now.bui, _BUI)),
            gcf=each(settled(self.dryness.get("curing"), now.curing, _CURING)),
            fmc=float(settled(self.foliar_moisture, None, _FOLIAR)),
            pc=np.nan_to_num(percent, nan=_CONIFER),
            pdf=np.nan_to_num(percent, nan=_DEAD_FIR),
            # The date and the place are required, but serve only to estimate foliar moisture.
            wx_date=20010701,
            lat=55.0,
            long=-110.0,
            elevation=0.0,
            out_request=["hros", "bros", "wsv", "raz"],
        )
        head, back, wind, heading = (
            np.where(ground.fuel == NO_FUEL, 0.0, np.nan_to_num(np.ma.filled(part, 0.0)))
            for part in fire.runFBP()
        )
        grass = np.array([name.startswith("O") for name in names])[where]
        in_forest = 1 + 8.729 * (1 - np.exp(-0.030 * wind)) ** 2.155  # equation 79
        in_grass = np.where(wind < 1, 1.0, 1.1 * wind**0.464)  # equations 80 and 81, as revised
        return Ellipses(head, back, np.where(grass, in_grass, in_forest), np.radians(heading))

    def assumptions(self, ground: Ground, weather: Sequence[Weather]) -> list[str]:
        present = set(np.unique(ground.fuel).tolist())
        defaults = {"ffmc": f"an FFMC of {_FFMC:g}", "bui": f"a BUI of {_BUI:g}"}
        if present & {_CODES["O1A"], _CODES["O1B"]}:
            defaults["curing"] = f"grass as {_CURING:g}% cured"
        said = origins(self.dryness, weather, defaults)
        if _CODES["C6"] in present and self.foliar_moisture is None:
            said.append(f"Took a foliar_moisture of {_FOLIAR:g}% for C-6.")
        if not self.green and any("/" in _TYPES.get(_plain(code), "") for code in present):
            said.append("Took aspen as leafless where the map leaves it open. Set green if not.")
        if present & set(range(_CODES["M1"], _CODES["M3/M4"] + 1)):
            said.append(
                f"Took mixedwood with no percentage as {_CONIFER:g}% conifer, or {_DEAD_FIR:g}% "
                "dead fir."
            )
        return [*said, "Spotting, acceleration from a point and suppression are not modelled."]

    def _type(self, code: float) -> str:
        return "NF" if code == NO_FUEL else _TYPES[_plain(code)].split("/")[-self.green]


def _plain(code: float) -> int:
    """A code without its percentage."""
    return int(code // 100 * 10 if code >= _MIXED else code)
