"""Lookup tables, from the codes of a fuel grid to factors or to fuel types."""

import re
from collections.abc import Mapping

import numpy as np

from jaxspread.io.headers import read_table
from jaxspread.io.messages import FileError, note
from jaxspread.io.source import PathLike
from jaxspread.io.table import Format, Table
from jaxspread.network.fire.behaviour import Behaviour
from jaxspread.network.landscape import FUEL_FACTORS

Lookup = Mapping[float, float | str]

_ROLES = ("code", "factor", "fuel_type")
# Round numbers on the scale of FUEL_FACTORS, by how the name of a fuel type begins.
_ROUGH = {
    r"C-?\d": ("conifer", 1.4),
    r"[MS]-?\d": ("mixedwood and slash", 1.2),
    r"O-?\d|GR\d|FM[1-3]$": ("grass", 1.0),
    r"D-?\d": ("deciduous", 0.6),
    r"GS\d|SH\d|FM[4-7]$": ("shrub", 1.2),
    r"TU\d|FM10": ("timber with understorey", 0.8),
    r"TL\d|FM[89]": ("timber litter", 0.4),
    r"SB\d|FM1[1-3]": ("slash and blowdown", 1.2),
    r"NON|NF|NB\d": ("non-fuel", 0.0),
}


def fuel_factors(
    given: Lookup | PathLike | None, file: str, codes: np.ndarray, form: Format
) -> Lookup | None:
    """The cellular model's factor for each code; None if the grid holds the factors themselves."""
    if given is None:
        if (codes % 1).any() or codes.max() <= 1:
            return None
        if np.isin(codes, list(FUEL_FACTORS)).all():
            note(
                f"{file}: codes were read as 1 forest, 2 grass, 3 desert, 4 city and 5 water. "
                "If they mean something else, set fuel_factors."
            )
            return {float(code): factor for code, factor in FUEL_FACTORS.items()}
        return {}  # not our codes, so that none of them has a factor
    if hasattr(given, "items"):
        return dict(given.items())
    table = read_table(given, form, _ROLES)
    if table.width == 2 and table.find("code") is None and table.find("factor") in (None, 1):
        return _lookup(table, 0, table.numbers(1, 0, gaps=False).tolist(), "factor")
    column = table.need("code")
    typed = table.find("factor") is None and table.find("fuel_type") is not None
    factors = _rough(table) if typed else table.numbers(table.need("factor"), 0).tolist()
    return _lookup(table, column, factors, "factor")


def fuel_types(
    given: Lookup | PathLike | None, behaviour: Behaviour, codes: np.ndarray, form: Format
) -> Lookup | None:
    """The fuel type of each code; None if the grid holds the model's standard codes."""
    if given is None:
        return None
    if hasattr(given, "items"):
        return dict(given.items())
    table = read_table(given, form, _ROLES)
    if table.width == 2 and not table.named:
        code, kind = 0, 1
    else:
        code, kind = table.need("code"), table.need("fuel_type")
    names = [name or np.nan for name in table.text[:, kind]]
    for row in np.flatnonzero(np.isin(table.numbers(code, gaps=False), np.unique(codes))):
        try:
            behaviour.fuel(table.text[row, kind])
        except ValueError as error:
            raise table.error(row, kind, str(error)) from None
    return _lookup(table, code, names, "fuel type")


def _lookup(table: Table, column: int, meanings: list, what: str) -> Lookup:
    """Join a column of codes to their meanings, of which NaN is none."""
    found: dict[float, float | str] = {}
    codes = table.numbers(column, gaps=False)
    for row, (code, meaning) in enumerate(zip(codes, meanings, strict=True)):
        if meaning == meaning and found.setdefault(code, meaning) != meaning:
            raise table.error(row, None, f"code {code:g} already has another {what}. Keep one.")
    return found


def _rough(table: Table) -> list[float]:
    kinds = [
        next((kind for start, kind in _ROUGH.items() if re.match(start, name.upper())), None)
        for name in table.text[:, table.need("fuel_type")]
    ]
    if not any(kind and kind[1] for kind in kinds):
        raise FileError(
            f"{table.file} has no factors, and its fuel types are not those of FBP, Anderson, or "
            "Scott and Burgan. Add a column 'factor'."
        )
    taken = ", ".join(
        f"{name} {factor:g}" for name, factor in _ROUGH.values() if (name, factor) in kinds
    )
    note(
        f"{table.file} has no factors, so rough ones were taken by fuel type: {taken}. Add a "
        "column 'factor' to use your own, or set fire_model for real rates of spread."
    )
    return [kind[1] if kind else np.nan for kind in kinds]
