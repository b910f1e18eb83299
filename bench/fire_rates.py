"""Rates of spread against cffdrs and Behave, and burned areas against the ellipse."""

import dataclasses
import warnings

import numpy as np

from bench.harness import MissingInput, Table, installed
from jaxspread.dynamics.fires import burn
from tests.support import fires

_WEATHERS = 40
_HEADINGS = (0, 5, 12, 22, 35, 45)


def _agreement() -> Table:
    random = np.random.default_rng(0)
    fbp = np.abs(np.array([fires.against_cffdrs(random) for _ in range(_WEATHERS)]) - 1)
    ours, theirs = np.swapaxes([fires.against_behave(random) for _ in range(_WEATHERS)], 0, 1)
    behave = np.where(theirs > 0, np.abs(ours / np.where(theirs > 0, theirs, 1) - 1), ours > 0)
    return Table(
        "Rates of spread against other programs",
        f"The largest difference over {_WEATHERS} random weathers for each fuel, with winds of 0 "
        "to 60 km/h from any side. FBP has slopes to 60%, FFMC 80 to 96, BUI 75 to 150 and curing "
        "30 to 100%. Rothermel has slopes to 80%, 2 to 16% fine dead moisture and 30 to 130% "
        "herbaceous. Other directions are the back for FBP and eight points for Rothermel, read "
        "from the network's edges. FBP's rates come from cffdrs, so that row checks the codes, "
        "units, slopes and edges around it. Behave is run in US units through pyrothermel.",
        ["Model", "Peer", "Fuels", "Head rate, %", "Other directions, %"],
        [
            ["FBP", "cffdrs", fbp.shape[1], *(100 * fbp.max((0, 1))).tolist()],
            [
                "Rothermel",
                "Behave",
                behave.shape[1],
                100 * behave[..., 0].max(),
                100 * behave[..., 1:].max(),
            ],
        ],
    )


def _areas(ratio: float, heading: float, cells: int, **options: int) -> tuple[float, float, float]:
    """The burned area over the ellipse's, without noise and with it; and the edges of a cell."""
    land, start, ellipse = fires.even_fuel(ratio, heading, cells, **options)
    exact = (fires.arrivals(land.network, start) <= 1).sum() * land.hectares
    lit = dataclasses.replace(land, outbreak=1.0 * (np.arange(land.network.n) == start))
    noisy = burn(lit, 1.0, runs=40).hectares.mean()
    return exact / ellipse, noisy / ellipse, np.bincount(land.network.source).max()


def _span(changes: np.ndarray) -> str:
    low, high = (f"{100 * value:+.0f}" for value in (changes.min(), changes.max()))
    return low if low == high else f"{low} to {high}"


def _ellipses() -> Table:
    table = Table(
        "Burned area on even fuel",
        "The difference in percent from the area of the ellipse, which is 50 cells long, over "
        f"headings of {', '.join(map(str, _HEADINGS))} degrees. With noise is the mean of 40 fires "
        "under the landscape's own model. The last two columns give the change in area when the "
        "cell size is halved.",
        [
            "Length to breadth",
            "8 neighbours",
            "Edges a cell",
            "No noise",
            "With noise",
            "Halved, no noise",
            "Halved, with noise",
        ],
    )
    for ratio in (1, 2, 3, 5, 8):
        eight, coarse, fine = (
            np.array([_areas(ratio, heading, cells, **options) for heading in _HEADINGS])
            for cells, options in ((50, {"neighbours": 8}), (50, {}), (100, {}))
        )
        edges = f"{coarse[:, 2].min():.0f} to {coarse[:, 2].max():.0f}"
        changes = [*coarse.T[:2], *(fine / coarse).T[:2]]
        table.rows.append([ratio, _span(eight[:, 0] - 1), edges, *(_span(c - 1) for c in changes)])
    return table


def run() -> list[Table]:
    if not installed("pyrothermel"):
        raise MissingInput("install pyrothermel")
    warnings.simplefilter("ignore", UserWarning)
    return [_agreement(), _ellipses()]
