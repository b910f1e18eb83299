"""Cell2Fire (Pais et al. 2021) as a judge of firebreaks. It is built and run, never imported.

The folder ``cell2fire`` beside JAXSPREAD_DATA holds ``source.tar.gz``, which is fire2a/C2F-W at
20fcf6ca, and crops of its landscapes. Building needs g++, libboost-dev and libtiff-dev.
"""

import functools
import re
import shutil
import subprocess
import tarfile
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.harness import MissingInput, data
from jaxspread.io.rasters import read_raster
from jaxspread.io.table import Format
from jaxspread.network.fire.layers import slopes

_FLAGS = "-O2 -std=c++14 -fopenmp -fPIC -fno-strict-aliasing -DNDEBUG -DIL_STD"
_BURNT = re.compile(r"Simulation (\d+) Results:.*?Burnt\s+(\d+)", re.DOTALL)


class Burn(NamedTuple):
    """Each fire's hectares, the seconds that all took, and if asked for, each fire's crossings."""

    hectares: np.ndarray
    seconds: float
    crossings: list[np.ndarray]

    def __str__(self) -> str:
        error = self.hectares.std() / np.sqrt(len(self.hectares))
        return f"{self.hectares.mean():.3g} ± {error:.2g}"

    def probability(self, cells: int) -> np.ndarray:
        reached = np.concatenate([np.unique(pairs) for pairs in self.crossings])
        return np.bincount(reached, minlength=cells) / len(self.hectares)


def folder(name: str) -> Path:
    path = data("dogrib").parent.parent / "cell2fire" / name
    if not path.exists():
        raise MissingInput(f"there is no {path}")
    return path


@functools.cache
def program() -> Path:
    build = Path(tempfile.gettempdir()) / "cell2fire-build"
    built = build / "Cell2Fire" / "Cell2Fire"
    if not built.exists():
        with tarfile.open(folder("source.tar.gz")) as source:
            source.extractall(build, filter="data")
        command = ["make", "-j2", "-C", str(built.parent), f"CXXFLAGS={_FLAGS}"]
        if not shutil.which("make") or subprocess.run(command, capture_output=True).returncode:
            raise MissingInput("Cell2Fire needs make, g++, libboost-dev and libtiff-dev to build")
    return built


def burn(
    place: Path,
    breaks: Path | Sequence[int] = (),
    fires: int = 1000,
    seed: int = 7919,
    crossings: bool = False,
    threads: int = 1,
) -> Burn:
    """Burn a landscape from even ignitions. `breaks` is a firebreak file, or cells from 0."""
    side = float(re.findall(r"cellsize\s+(\S+)", (place / "fuels.asc").read_text())[0])
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        for part in ("in", "out"):
            (work / part).mkdir()
        for file in place.iterdir():  # It writes beside its input.
            shutil.copyfile(file, work / "in" / file.name)
        options: dict[str, object] = {
            "--input-instance-folder": f"{work}/in/",
            "--output-folder": f"{work}/out/",
            "--sim": "C" if (place / "fbp_lookup_table.csv").exists() else "S",
            "--weather": "rows",
            "--Fire-Period-Length": 1.0,
            "--ROS-CV": 0.25,
            "--nsims": fires,
            "--seed": seed,
            "--nthreads": threads,
        }
        if isinstance(breaks, Path):
            options["--FirebreakCells"] = breaks
        elif len(breaks):
            listed = ",".join(str(cell + 1) for cell in breaks)
            (work / "breaks.csv").write_text(f"Year,Ncell\n1,{listed}\n")
            options["--FirebreakCells"] = work / "breaks.csv"
        command = [str(program()), *(str(word) for pair in options.items() for word in pair)]
        began = time.perf_counter()
        done = subprocess.run(
            command + ["--output-messages"] * crossings, capture_output=True, text=True, check=True
        )
        seconds = time.perf_counter() - began
        paths = [_crossings(file) for file in sorted(work.glob("out/Messages/*"))]
    cells = dict(reversed(_BURNT.findall(done.stdout)))  # the first report of each fire
    return Burn(np.array(list(cells.values()), float) * side**2 / 1e4, seconds, paths)


def _crossings(file: Path) -> np.ndarray:
    """Pairs of cells from 0, in the order in which fire went from one to the other."""
    rows = [line.split(",")[:2] for line in file.read_text().splitlines()]
    return np.array(rows, int).reshape(-1, 2) - 1


def downstream_protection(fires: Burn, cells: int, count: int) -> tuple[list[int], list[int]]:
    """The breaks that Cell2Fire's users would pick: by what burned behind them in its own fires.

    Returns the cells as ranked once, and as worked out again after each pick.
    """
    parents = []
    for pairs in fires.crossings:
        tree = dict.fromkeys(pairs[:1, 0].tolist(), -1)
        for source, target in pairs.tolist():
            if source in tree:
                tree.setdefault(target, source)
        parents.append(tree)

    def behind(tree: dict[int, int], picked: set[int]) -> np.ndarray:
        burning = {-1: True}
        for cell, parent in tree.items():
            burning[cell] = burning[parent] and cell not in picked
        sizes = [0] * (cells + 1)
        for cell in filter(burning.get, reversed(tree)):
            sizes[cell] += 1
            sizes[tree[cell]] += sizes[cell]
        return np.array(sizes[:-1])

    values = np.array([behind(tree, set()) for tree in parents])
    once = np.argsort(-values.sum(0), kind="stable")[:count].tolist()
    picks: list[int] = []
    while len(picks) < count:
        picks.append(int(values.sum(0).argmax()))
        for fire in np.flatnonzero(values[:, picks[-1]]):
            values[fire] = behind(parents[fire], set(picks))
    return once, picks


def dogrib_crop(place: Path, row: int, column: int, size: int = 50) -> Path:
    """Write a square of Dogrib as Cell2Fire takes it, under the weather of ``dogrib50``."""
    fuel, heights = (
        read_raster(data("dogrib") / n, Format()) for n in ("Forest.asc", "elevation.asc")
    )
    assert fuel.transform is not None
    side, _, left, _, _, top = fuel.transform
    slope, uphill = (
        part.reshape(fuel.values.shape) for part in slopes(heights.values, (side, side))
    )
    grids = {"fuels": fuel.values, "elevation": heights.values}
    grids |= {"slope": 100 * slope, "saz": np.degrees(uphill) % 360}
    header = (
        f"ncols {size}\nnrows {size}\nxllcorner {left + column * side}\n"
        f"yllcorner {top - (row + size) * side}\ncellsize {side:g}\nNODATA_value -9999"
    )
    place.mkdir(parents=True, exist_ok=True)
    for name, grid in grids.items():
        square = np.nan_to_num(grid[row : row + size, column : column + size], nan=-9999)
        np.savetxt(place / f"{name}.asc", square.round(), "%d", header=header, comments="")
    for name in ("Weather.csv", "Weather_from.csv", "fbp_lookup_table.csv"):
        shutil.copyfile(folder("dogrib50") / name, place / name)
    return place
