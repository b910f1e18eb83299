"""What all pictures share: colours, panels, users' text and saving."""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxspread.io.atomic import write_bytes

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
VERMILLION, BLUE, GREEN, PURPLE = "#d55e00", "#0072b2", "#009e73", "#cc79a7"
ORANGE, SKY, INK, GREY = "#e69f00", "#56b4e9", "#222222", "#8c8c8c"
_COLOURS = (VERMILLION, BLUE, GREEN, PURPLE, ORANGE, SKY, INK)
_DASHES = ("-", (0, (5, 1.5)), "-.", (0, (1, 1)))

DPI = 150
_FORMATS = {"png": {"Software": None}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_WIDE_FONTS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "Arial Unicode MS",
    "Microsoft YaHei",
    "Malgun Gothic",
    "Nirmala UI",
    "WenQuanYi Zen Hei",
    "Droid Sans Fallback",
)


def ramp(name: str, low: float, high: float) -> Colormap:
    """Part of one of matplotlib's colour maps."""
    return ListedColormap(colormaps[name](np.linspace(low, high, 256)))


# Each runs from light to dark, so that it also reads in grey.
HEAT = ramp("YlOrBr", 0.03, 0.97)
MONEY = ramp("inferno", 0.68, 0.05)


class Picture(Figure):
    """A figure that shows in a notebook although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return render(self, "png", 100)


def pen(index: int) -> dict[str, Any]:
    """The colour and dashes of the `index`-th series."""
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


@cache
def _fallback_fonts() -> list[str]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return [name for name in _WIDE_FONTS if name in installed]


def literal() -> dict[str, Any]:
    """Text properties under which a user's words are shown as typed, never as mathematics."""
    family = [*rcParams["font.family"], *_fallback_fonts()]
    return {"parse_math": False, "usetex": False, "fontfamily": family}


def brief(text: Any, most: int = 40) -> str:
    """`text` on one line, with its middle left out if it is long."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return line if len(line) <= most else f"{line[: most * 2 // 3]}…{line[1 - most // 3 :]}"


def number(value: float, digits: int = 4) -> str:
    """A number for a reader: a few digits, and no exponent unless it is far from 1."""
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "infinite" if value > 0 else "−infinite"
    if 1e3 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"


def named(results: Any, what: str) -> dict[str, Any]:
    """One result, or a mapping of them, as a dict from name to result."""
    if not isinstance(results, Mapping):
        return {"": results}
    if not results:
        raise ValueError(f"{what} is empty: give at least one result to draw.")
    return {str(name): result for name, result in results.items()}


def panels(
    count: int,
    size: tuple[float, float],
    ax: Any = None,
    *,
    columns: int | None = None,
    margin: tuple[float, float] = (0.0, 0.0),
    **options: Any,
) -> list[Axes]:
    """`count` panels of `size` inches in a new figure, or the caller's own."""
    if ax is not None:
        given = list(np.ravel(ax))
        if len(given) != count or not all(isinstance(axes, Axes) for axes in given):
            raise ValueError(f"This picture has {count} panels: give that many Axes as ax.")
        return given
    columns = min(count, columns or (2 if count == 4 else 3))
    rows = -(-count // columns)
    inches = columns * size[0] + margin[0], rows * size[1] + margin[1]
    figure = Picture(figsize=inches, layout="compressed")
    return [figure.add_subplot(rows, columns, k + 1, **options) for k in range(count)]


def heading(ax: Axes, text: str) -> None:
    ax.set_title(brief(text, 64), loc="left", fontsize=10.5, **literal())


def finish(axes: Sequence[Axes], title: str | None, default: str, own: bool) -> Figure:
    """Give the picture its title, and return the figure that holds it."""
    figure: Any = axes[0].figure.figure
    if own and (text := default if title is None else title):
        lines = textwrap.fill(brief(text, 240), int(figure.get_figwidth() * 9))
        figure.suptitle(lines, fontsize=12.5, fontweight="bold", **literal())
    elif title:
        heading(axes[0], title)
    return figure


def legend(axes: Sequence[Axes], entries: Sequence[tuple[Any, str]], own: bool) -> None:
    """A legend of (artist, name) pairs: under the picture, or inside the caller's first panel."""
    if not entries:
        return
    handles, names = [entry[0] for entry in entries], [brief(entry[1], 48) for entry in entries]
    blank = ["-"] * len(names)  # A name that starts with an underscore would be dropped.
    if own:
        figure: Any = axes[0].figure
        columns = max(1, int(figure.get_figwidth() / (0.7 + 0.07 * max(map(len, names)))))
        columns = math.ceil(len(names) / math.ceil(len(names) / columns))
        box = figure.legend(
            handles, blank, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
        )
    else:
        box = axes[0].legend(handles, blank, loc="best", fontsize=8, framealpha=0.85)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=name, **literal())


def chart(ax: Axes, x: str, y: str) -> None:
    """Label a panel of curves and quieten its frame."""
    ax.set_xlabel(brief(x, 70), **literal())
    ax.set_ylabel(brief(y, 50), **literal())
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color=GREY, alpha=0.2, linewidth=0.6)
    ax.set_axisbelow(True)
    for axis in (ax.xaxis, ax.yaxis):
        plain_ticks(axis)


def plain_ticks(axis: Any) -> None:
    """Write each tick in full, with no offset or factor at the end of the axis."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: _tick(value)))
    if axis.get_scale() == "log":
        low, high = sorted(axis.get_view_interval())
        if high < 300 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_minor_formatter(NullFormatter())


def _tick(value: float) -> str:
    return (f"{value:,.10g}" if abs(value) < 1e9 else f"{value:.6g}").replace("-", "−")


def stars(ax: Axes, points: np.ndarray) -> tuple[Any, str]:
    """Mark where the outbreak starts. Returns the legend entry."""
    (star,) = ax.plot(*points.T, "*", ms=11, mfc="#f0e442", mec=INK, mew=0.8, zorder=6)
    return star, "Outbreak starts"


def render(figure: Figure, kind: str, dpi: float = DPI) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi, metadata=_FORMATS[kind], bbox_inches="tight")
    return buffer.getvalue()


def save(figure: Figure, path: str | Path) -> Path:
    """Write `figure` as PNG, SVG or PDF, by the suffix of `path`.

    An earlier file of that name stays whole until the new one is complete.

    Args:
        figure: any matplotlib figure.
        path: the file to write.

    Returns:
        The path.

    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     save(Figure(), Path(folder, "empty.svg")).name
    'empty.svg'
    """
    if not isinstance(figure, Figure):
        raise TypeError(f"Give the figure first and then the path, not a {type(figure).__name__}.")
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise ValueError(f"Cannot tell the format of {path}: end its name in .png, .svg or .pdf.")
    return write_bytes(path, render(figure, kind))
