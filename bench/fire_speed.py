"""Fires a second beside Cell2Fire's, and one command on all of Dogrib."""

import contextlib
import io
import json
import tempfile
import time

import jaxspread as js
from bench import cell2fire
from bench.firebreaks import read
from bench.harness import Table, data, isolated, timed
from jaxspread.cli import main

_OURS, _THEIRS = 20_000, 200


def _speed(name: str) -> list:
    place = cell2fire.folder(name)
    land = read(place)
    ours = _OURS / timed(lambda: js.burn(land, runs=_OURS), 1).seconds
    theirs = [_THEIRS / cell2fire.burn(place, (), _THEIRS, threads=k).seconds for k in (1, 2)]
    return [name, ours, *theirs, ours / max(theirs)]


def whole_dogrib() -> tuple[float, dict]:
    files, began = data("dogrib"), time.perf_counter()
    words = ["allocate", files / "Forest.asc", "--elevation", files / "elevation.asc"]
    words += ["--weather", files / "Weather.csv", "--fire-model", "fbp", "--crs", "EPSG:3400"]
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as out:
        words += ["--budget-ha", "2%", "--json"]
        words += [f"--out={folder}/breaks.{suffix}" for suffix in ("png", "geojson", "tif")]
        if main(list(map(str, words))):
            raise RuntimeError(out.getvalue())
    return time.perf_counter() - began, json.loads(out.getvalue())


def run() -> list[Table]:
    speed = Table(
        "Fires a second",
        f"The same landscape and length of fire. Ours is a whole call of `burn` for {_OURS:,} "
        "fires on all cores, with burn probability, once its kernel is compiled. Cell2Fire runs "
        f"{_THEIRS} and writes no maps. The ratio is to the faster of its two settings.",
        ["Landscape", "Ours", "Cell2Fire, 1 thread", "2 threads", "Ratio"],
        [_speed(name) for name in ("dogrib50", "vilo50")],
    )
    (seconds, found), peak = isolated(whole_dogrib)
    whole = Table(
        "All of Dogrib",
        "The command in [Wildfire](../fire.md), from reading 223 × 357 cells to writing the maps, "
        "with the kernels already compiled. Fires last 8 hours. Hectares are means for one fire in "
        "our own model.",
        ["Treated, ha", "Breaks", "No plan, ha", "With plan, ha", "Seconds", "Peak MB"],
        [[found[key] for key in ("hectares_treated", "breaks", "risk_without_plan", "risk")]],
    )
    whole.rows[0] += [seconds, peak]
    return [speed, whole]
