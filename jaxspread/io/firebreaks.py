"""Treated cells as a table, as polygons, as a GeoTIFF and as Cell2Fire's firebreak file."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspread.allocation.plan import Plan
from jaxspread.allocation.treatments import Treatments
from jaxspread.dynamics.fires import Fires
from jaxspread.io import geography
from jaxspread.io.atomic import write_bytes
from jaxspread.io.headers import read_table
from jaxspread.io.landscapes import read_aligned
from jaxspread.io.messages import FileError
from jaxspread.io.rasters import is_grid
from jaxspread.io.results import MAPS, TABLES, places, suffix_of, write_table
from jaxspread.io.source import PathLike, read_source
from jaxspread.io.table import Format
from jaxspread.network.fire.layers import Floats, Mask
from jaxspread.network.landscape import Landscape

if TYPE_CHECKING:
    from pandas import DataFrame


def write_treatments(
    path: PathLike,
    treatments: Treatments,
    plan: Plan,
    before: Fires | None = None,
    after: Fires | None = None,
) -> Path:
    """Write what a plan treats, in the format that the end of `path` names.

    Args:
        path: ``.csv``, ``.tsv`` or ``.xlsx`` has a row for each cell. ``.geojson`` has a polygon
            for each stand, or for each break of cells joined side to side. ``.tif`` has the band
            ``treated``. ``.cell2fire.csv`` is for Cell2Fire's ``--FirebreakCells``.
        treatments: the sites that the plan chose from.
        plan: what `allocate` returned.
        before: fires without the plan, from `burn`, to add burn probability and expected loss.
        after: fires with the plan, likewise.

    Returns:
        The path.

    >>> import pathlib, tempfile, warnings, jaxspread as js
    >>> warnings.simplefilter("ignore")  # notes on the defaults that are taken
    >>> land = js.build_landscape([[2] * 5], cell_size=100, fire_model="fbp")
    >>> sites = Treatments(land)
    >>> goal = js.ExpectedCost(land.cost, land.outbreak, land.model, until=24)
    >>> plan = js.allocate(land.network, goal, sites.resources, budget=1)
    >>> file = pathlib.Path(tempfile.mkdtemp(), "breaks.cell2fire.csv")
    >>> write_treatments(file, sites, plan).read_text().split()  # It counts cells from 1.
    ['Year,Ncell', '1,3']
    """
    land, treated = treatments.land, treatments.treated(plan)
    if str(path).lower().endswith(geography.CELL2FIRE):
        return write_cell2fire(path, treatments, treated)
    suffix = suffix_of(path, TABLES + MAPS)
    if suffix in TABLES:
        return write_table(path, cell_table(treatments, treated, before))
    if suffix == ".geojson":
        rows = break_table(treatments, treated, before).to_dict("records")
        return geography.write_polygons(path, land, breaks_of(treatments, treated), rows)
    return geography.write_geotiff(path, land, {"treated": treated} | maps_of(land, before, after))


def write_cell2fire(path: PathLike, treatments: Treatments, treated: Mask) -> Path:
    """Cell2Fire takes a year and then its cells, which it counts from 1, all on one line."""
    check_breaks(treatments)
    cells = "".join(f",{cell + 1}" for cell in np.flatnonzero(treated))
    return write_bytes(path, f"Year,Ncell\n1{cells}\n".encode())


def check_breaks(treatments: Treatments) -> None:
    """Refuse to pass off as firebreaks what fire can still cross."""
    if treatments.efficacy < 1:
        raise ValueError(
            "Cell2Fire's file lists cells that cannot burn, but these treatments only slow fire. "
            "Write a .tif, and change the fuel where its band 'treated' is 1."
        )


def maps_of(land: Landscape, before: Fires | None, after: Fires | None) -> dict[str, Floats]:
    """Each cell's burn probability and expected loss in one fire, by name."""
    cases = {"no_plan": before, "with_plan": after}
    chances = {case: fires.probability for case, fires in cases.items() if fires is not None}
    found = {f"burn_probability_{case}": chance for case, chance in chances.items()}
    assert land.cost is not None
    return found | {f"expected_loss_{case}": p * land.cost for case, p in chances.items()}


def breaks_of(treatments: Treatments, treated: Mask) -> np.ndarray:
    """Number the treated stands, or the groups of cells joined side to side, largest first.

    An untreated node has -1.
    """
    group = treatments.site
    if treatments.stands is None:
        from scipy import ndimage  # Slow to load, so only where it is needed.

        group = ndimage.label(treated.reshape(treatments.land.shape))[0].ravel()
    _, which, sizes = np.unique(group[treated], return_inverse=True, return_counts=True)
    numbers = np.full(len(treated), -1)
    numbers[treated] = np.argsort(np.argsort(-sizes, kind="stable"))[which]
    return numbers


def cell_table(treatments: Treatments, treated: Mask, before: Fires | None) -> "DataFrame":
    """A row for each treated cell, break by break."""
    import pandas as pd

    land, numbers = treatments.land, breaks_of(treatments, treated)
    nodes = np.flatnonzero(treated)[np.argsort(numbers[treated], kind="stable")]
    row, column = np.divmod(nodes, land.shape[1])
    columns = {"node": nodes, "row": row, "column": column, **places(land, nodes)}
    columns["break"] = numbers[nodes] + 1
    if treatments.stands is not None:
        columns["stand"] = treatments.stands[treatments.site[nodes]]
    frame = pd.DataFrame(columns).assign(hectares=land.hectares, spent=treatments.price[nodes])
    if before is not None:
        frame["burn_probability_no_plan"] = before.probability[nodes]
    return frame


def break_table(treatments: Treatments, treated: Mask, before: Fires | None) -> "DataFrame":
    """A row for each stand or break, with its middle cell, totals and mean burn probability."""
    cells = cell_table(treatments, treated, before).drop(columns=["node", "row", "column"])
    rules: dict[str, Any] = dict.fromkeys(cells.columns.drop("break"), "mean")
    rules |= dict.fromkeys(("hectares", "spent"), "sum")
    rules |= dict.fromkeys({"x", "y", "stand"} & {*rules}, lambda own: own.iloc[len(own) // 2])
    merged = cells.groupby("break").agg(rules)
    return merged.reset_index().round(9)


def read_treated(path: PathLike, land: Landscape, **options: Any) -> Mask:
    """The cells of a plan made elsewhere: a grid, a table of nodes, or Cell2Fire's file."""
    if is_grid(path):
        return np.nan_to_num(read_aligned(land, path, **options)).ravel() > 0
    source, n = read_source(path), land.fuel.size
    text: Iterable[str] = [] if source.is_workbook else source.text(options.get("encoding"))
    lines = [words for line in text if (words := re.findall(r'[^\s,;"]+', line))]
    if lines and " ".join(lines[0]).lower() == "year ncell":  # Its rows are longer than this.
        words = [word.removesuffix(".0") for line in lines[1:] for word in line[1:]]
        if wrong := [word for word in words if not (word.isdecimal() and 1 <= int(word) <= n)]:
            raise FileError(f"{path}: {wrong[0]!r} is not a cell from 1 to {n:,}. Correct it.")
        nodes = np.array(words, int) - 1
    else:
        table = read_table(source, Format.of(options), ("node",))
        nodes = table.numbers(column := table.need("node"), 0, n - 1, gaps=False)
        if (odd := np.flatnonzero(nodes % 1)).size:
            raise table.error(odd[0], column, "a cell has a whole number. Correct it.")
    return np.bincount(nodes.astype(int), minlength=n) > 0
