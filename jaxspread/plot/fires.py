"""Burn probability and treatments on a map, and the page that reports them."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxspread.dynamics.fires import Fires
from jaxspread.io.atomic import write_bytes
from jaxspread.network.fire.layers import Mask
from jaxspread.network.landscape import Landscape
from jaxspread.plot import style
from jaxspread.plot.lattice import Lattice
from jaxspread.plot.page import Page, PageTable
from jaxspread.plot.sheets import colour_bar
from jaxspread.plot.terrain import Terrain

_NO_FUEL = "#d5dbe1"
_SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
_FEW_IGNITIONS = 25


def burn_map(
    land: Landscape,
    named: Mapping[str, Fires],
    treated: Mask | None = None,
    title: str | None = None,
    ax: Any = None,
) -> Figure:
    """Map burn probability with a panel for each season, and mark `treated` on the last."""
    sheet = Terrain(land.network, Lattice.of(land), land)
    aspect = float(np.clip(sheet.aspect(), 0.25, 2))
    width = float(np.clip(land.shape[1] / 36, 4.6, 10))  # inches, so that single cells show
    width = min(width, 9 / aspect)
    columns = 1 if aspect < 0.8 else min(len(named), 3)
    size = width, width * aspect + 0.5
    axes = style.panels(len(named), size, ax, columns=columns, margin=(1.3, 0.9))
    scale = Normalize(0, max(one.probability.max() for one in named.values()) or 1.0)
    entries = []
    for panel, (name, one) in zip(axes, named.items(), strict=True):
        sheet.frame(panel)
        sheet.paint(panel, one.probability, scale, style.HEAT)
        entries = _ground(sheet, panel, land)
        burned = f"{style.number(one.hectares.mean(), 3)} ha a fire"
        style.heading(panel, f"{name}: {burned}" if name else burned)
    if treated is not None and np.any(treated):
        cells = np.column_stack(np.divmod(np.flatnonzero(treated), land.shape[1]))[:, ::-1]
        squares = PolyCollection(list(cells[:, None] + _SQUARE), color=style.BLUE, linewidths=0.3)
        squares.set(transform=sheet.to_ground + axes[-1].transData, zorder=4)
        axes[-1].add_collection(squares, autolim=False)
        area = style.number(len(cells) * (land.hectares or 0))
        entries.append((Patch(color=style.BLUE), f"Treated: {area} ha"))
    colour_bar(axes, scale, style.HEAT, "Share of fires that reach the cell")
    style.legend(axes, entries, ax is None)
    lengths = {one.hours for one in named.values()}
    when = f" of {_hours(lengths.pop())}" if len(lengths) == 1 else ""
    return style.finish(axes, title, f"Burn probability in one fire{when}", ax is None)


def _hours(hours: float) -> str:
    return f"{hours:g} hour{'s' * (hours != 1)}"


def _ground(sheet: Terrain, panel: Axes, land: Landscape) -> list:
    """Mark what cannot burn, what is costly, and where fires start. Returns the legend."""
    entries: list = []
    if (bare := sheet.mapped & ~land.at_stake).any():
        sheet.paint(panel, np.where(bare, 1.0, np.nan), Normalize(0, 1), ListedColormap([_NO_FUEL]))
        entries.append((Patch(color=_NO_FUEL), "No fuel"))
    if land.cost is not None and np.ptp(land.cost[land.at_stake]) > 0:
        entries += sheet.outline(panel, land.cost)
    lit = np.flatnonzero(0 if land.outbreak is None else land.outbreak)
    if 0 < len(lit) <= min(_FEW_IGNITIONS, land.burnable.sum() / 10):
        entries.append((style.stars(panel, np.asarray(land.network.positions)[lit])[0], "Ignition"))
    return entries


def write_report(
    path: Path,
    title: str,
    about: str,
    cards: Iterable[tuple[str, str, str]],
    picture: Figure,
    tables: Mapping[str, Sequence[Mapping[str, Any]]],
    notes: Iterable[str],
    settings: Mapping[str, Any],
) -> Path:
    """Write one page with a season's headline figures, its map, and a section for each table."""
    page = Page(title)
    page.paragraph(about)
    page.cards(cards)
    page.notes(notes)
    page.section("Map")
    page.figure(picture, "Darker cells burn more often.")
    for name, rows in tables.items():
        if rows:
            page.section(name)
            head = [key.replace("_", " ").capitalize() for key in rows[0]]
            page.table(
                PageTable("", head, [[_text(value) for value in row.values()] for row in rows])
            )
    page.section("Settings")
    page.table(PageTable("", (), list(settings.items()), numbers=2))
    return write_bytes(path, page.html().encode("utf-8", "replace"))


def _text(value: Any) -> Any:
    if value is None or value != value:
        return ""
    return style.number(value) if isinstance(value, float) else value
