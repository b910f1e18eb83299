"""Results as tables in the user's own labels."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspread.io import geography
from jaxspread.io.atomic import replacing
from jaxspread.io.messages import listing
from jaxspread.io.numbers import is_number
from jaxspread.io.source import PathLike
from jaxspread.network import Network
from jaxspread.network.landscape import Landscape

if TYPE_CHECKING:
    from pandas import DataFrame

Where = Landscape | Network

TABLES = (".csv", ".tsv", ".xlsx")
MAPS = (".geojson", ".tif", ".tiff")
_SHEET_ROWS = 1_048_575


def network_of(where: Where) -> Network:
    if not isinstance(where, Where):
        raise TypeError(f"Expected a Landscape or a Network, not {type(where).__name__}.")
    return where.network if isinstance(where, Landscape) else where


def write_nodes(path: PathLike, where: Where, values: Mapping[str, Any]) -> Path:
    """Write named values per node as a table or a map."""
    import pandas as pd

    net, suffix = network_of(where), suffix_of(path, TABLES + MAPS)
    if suffix in (".tif", ".tiff"):
        return geography.write_geotiff(path, where, values)
    columns = {name: np.asarray(column, float) for name, column in values.items()}
    frame = pd.DataFrame({"node": own_labels(net), **places(where, slice(None)), **columns})
    if isinstance(where, Landscape):
        frame = frame[~np.isnan(where.fuel.ravel())]
    if suffix in TABLES:
        return write_table(path, frame)
    nodes = frame.index.to_numpy()
    return geography.write_geojson(path, where, frame, nodes, np.full(len(nodes), -1))


def write_table(path: PathLike, frame: "DataFrame") -> Path:
    """Write a table in which no text can be taken for a formula."""
    suffix = suffix_of(path, TABLES)
    with replacing([path]) as (part,):
        if suffix == ".xlsx":
            _write_sheet(part, frame)
        else:
            text = {
                name: frame[name].map(_as_text) for name in frame.select_dtypes(exclude="number")
            }
            ascii_only = all(str(cell).isascii() for column in text.values() for cell in column)
            frame.assign(**text).to_csv(
                part,
                index=False,
                sep="\t" if suffix == ".tsv" else ",",
                encoding="utf-8" if ascii_only else "utf-8-sig",  # Excel needs the mark
            )
    return Path(path)


def _as_text(cell: Any) -> Any:
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky and not is_number(cell) else cell


def _write_sheet(path: Path, frame: "DataFrame") -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(frame) > _SHEET_ROWS:
        raise ValueError(f"A sheet holds {_SHEET_ROWS:,} rows, not {len(frame):,}: write a .csv.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if isinstance(value, float) and not np.isfinite(value):
            return None if np.isnan(value) else str(value)
        if value is None or isinstance(value, int | float):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        text.data_type = "s"
        return text

    for row in [frame.columns, *frame.itertuples(index=False)]:
        sheet.append([cell(value) for value in row])
    book.save(path)


def suffix_of(path: PathLike, allowed: tuple[str, ...]) -> str:
    if (suffix := Path(path).suffix.lower()) not in allowed:
        raise ValueError(f"Cannot tell the format of {path}: end its name in {listing(allowed)}.")
    return suffix


def own_labels(net: Network) -> np.ndarray:
    return np.fromiter(net.labels or range(net.n), object, net.n)


def places(where: Where, nodes: Any) -> dict[str, np.ndarray]:
    """The columns x and y of these cells. Other nodes are known by their labels, and get none."""
    if not isinstance(where, Landscape):
        return {}
    return dict(zip("xy", np.asarray(where.network.positions)[nodes].T, strict=True))
