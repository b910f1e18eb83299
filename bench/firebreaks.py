"""Our firebreaks, burned in Cell2Fire beside those of its own users' rule."""

import contextlib
import io
import json
import sys
import tempfile
import warnings
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path

import numpy as np

import jaxspread as js
from bench import cell2fire
from bench.harness import Table
from jaxspread.cli import main
from jaxspread.plot import style

_FIRES, _UNPLANNED = 400, 1000
_SHARES = (3, 5)
# The first row and column of more squares of Dogrib, none of which overlaps dogrib50.
_CROPS = ((10, 290), (150, 230))
_PICTURE = Path(__file__).parents[1] / "docs" / "performance" / "burn-maps.png"


def setting(place: Path) -> tuple[str, Path, float]:
    """The fire model, the lookup table and the hours that a fire lasts."""
    table = next(place.glob("*lookup_table.csv"))
    return ("fbp", table, 4.0) if table.name.startswith("fbp") else ("rothermel", table, 1.0)


def read(place: Path) -> js.Landscape:
    model, table, hours = setting(place)
    files = place / "fuels.asc", table, place / "elevation.asc", place / "Weather_from.csv"
    with warnings.catch_warnings(action="ignore"):
        return js.read_landscape(*files, fire_model=model, hours=hours)


def _plan(place: Path, count: int, out: Path) -> dict:
    """Run the command as a user would. It sees none of Cell2Fire's fires."""
    model, table, hours = setting(place)
    words = ["allocate", place / "fuels.asc", "--fuel-factors", table]
    words += ["--elevation", place / "elevation.asc", "--weather", place / "Weather_from.csv"]
    words += ["--fire-model", model, "--objective", "expected", "--until", hours]
    words += ["--tie", "cells", "--cost-model", "whole", "--budget", count, "--out", out, "--json"]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if main(list(map(str, words))):
            raise RuntimeError(printed.getvalue())
    return json.loads(printed.getvalue())


def _rows(
    name: str, place: Path, shares: tuple[int, ...], unplanned: cell2fire.Burn, pool: Executor
) -> list[list]:
    land, rows = read(place), []
    counts = [round(share / 100 * land.burnable.sum()) for share in shares]
    rules = cell2fire.downstream_protection(unplanned, land.fuel.size, max(counts))
    for share, count in zip(shares, counts, strict=True):
        theirs = [pool.submit(cell2fire.burn, place, picks[:count], _FIRES) for picks in rules]
        with tempfile.TemporaryDirectory() as folder:
            own = _plan(place, count, out := Path(folder, "breaks.cell2fire.csv"))["risk"]
            ours = cell2fire.burn(place, out, _FIRES)
        burns = unplanned, *(job.result() for job in theirs), ours
        rows.append([name, f"{share}% ({count})", *map(str, burns), own])
        print(*rows[-1], sep=" | ", file=sys.stderr)  # The whole takes several minutes.
    return rows


def _draw(maps: dict[str, tuple[js.Landscape, np.ndarray, np.ndarray]]) -> None:
    axes = style.panels(2 * len(maps), (4.0, 3.6), None, columns=2)
    for k, (name, (land, theirs, ours)) in enumerate(maps.items()):
        panels = {f"{name}, Cell2Fire": theirs, f"{name}, jaxspread": ours}
        js.plot.nodes(land, panels, "Burn probability", log=False, ax=axes[2 * k : 2 * k + 2])
    _PICTURE.write_bytes(style.render(axes[0].figure, "png", dpi=80))


def run() -> list[Table]:
    plans = Table(
        "Firebreaks in Cell2Fire",
        f"Mean hectares of {_FIRES} fires in Cell2Fire from even ignitions, with standard errors. "
        "Each landscape is 50 × 50 cells, with breaks on a share of those that can burn. Dogrib "
        "has FBP fuels in cells of 100 m and fires of 4 hours; `vilo50` has Scott and Burgan's in "
        "cells of 20 m and fires of 1 hour. Ours is `jaxspread allocate` with default settings, "
        "which never sees Cell2Fire's fires; its default of 60% cured grass is Cell2Fire's too. "
        f"{_UNPLANNED:,} other fires of Cell2Fire give the column None, and downstream protection "
        "value (DPV), ranked once or worked out again after each pick. The last column is what our "
        "own model expects of our plan.",
        ["Landscape", "Breaks", "None", "DPV, once", "DPV, redone", "Ours", "Our model"],
    )
    agreement = Table(
        "Burn maps beside Cell2Fire's",
        "With no breaks: 20,000 of our fires, and the 1,000 of Cell2Fire's above. The "
        "correlation is of burn probability over the cells with fuel. Cell2Fire has eight "
        "neighbours, and on vilo50 fitted curves in place of Rothermel's equations.\n\n"
        f"![Burn probability in Cell2Fire and in jaxspread]({_PICTURE.name})",
        ["Landscape", "Cell2Fire, ha", "Ours, ha", "Correlation"],
    )
    maps = {}
    cell2fire.program()  # built before any thread needs it
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        places = {name: cell2fire.folder(name) for name in ("dogrib50", "vilo50")}
        for row, column in _CROPS:
            crop = cell2fire.dogrib_crop(Path(folder, f"{row}-{column}"), row, column)
            places[f"Dogrib from row {row}, column {column}"] = crop
        burns = pool.map(lambda at: cell2fire.burn(at, (), _UNPLANNED, 1009, True), places.values())
        for (name, place), theirs in zip(places.items(), burns, strict=True):
            land = read(place)
            ours, shown = js.burn(land, runs=20_000), name in ("dogrib50", "vilo50")
            chances = theirs.probability(land.fuel.size), ours.probability
            correlation = np.corrcoef(np.array(chances)[:, land.burnable])[0, 1]
            agreement.rows.append([name, theirs.hectares.mean(), ours.hectares.mean(), correlation])
            print(*agreement.rows[-1], sep=" | ", file=sys.stderr)
            plans.rows += _rows(name, place, _SHARES if shown else _SHARES[-1:], theirs, pool)
            if shown:
                maps[name] = land, *chances
    _draw(maps)
    return [plans, agreement]
