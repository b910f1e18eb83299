"""Grids of numbers: ESRI ASCII, GeoTIFF, and plain tables."""

import math
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxspread.io import numbers
from jaxspread.io.cells import read_cells
from jaxspread.io.messages import FileError, count, note, quote
from jaxspread.io.source import PathLike, Source, locate, read_source
from jaxspread.io.table import Format, Table
from jaxspread.network.landscape import Transform, check_size

_KEYS = "ncols nrows xllcorner yllcorner xllcenter yllcenter cellsize dx dy nodata_value"
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class Raster(NamedTuple):
    """A grid with north at the top and NaN where it has no data; see `Landscape`."""

    file: str
    values: np.ndarray
    transform: Transform | None = None
    crs: str | None = None


def read_raster(file: PathLike | Source, form: Format) -> Raster:
    source = file if isinstance(file, Source) else read_source(file)
    if source.data.startswith(_TIFF):
        return _geotiff(source)
    head = source.data[:2000].replace(b"\0", b"").lower()
    if not source.is_workbook and re.search(rb"(^|[\r\n\xbf\xfe\xff])\s*ncols\s", head):
        return _esri(source, form)
    return _plain(source, form)


def import_rasterio(purpose: str) -> Any:
    try:
        import rasterio
        import rasterio.warp
    except ImportError:
        raise ImportError(f"{purpose} needs rasterio: run `pip install rasterio`.") from None
    return rasterio


def check_aligned(layer: Raster, base: Raster) -> None:
    """Refuse a layer whose cells are not those of `base`."""

    def refuse(what: str, mine: str, theirs: str) -> FileError:
        return FileError(
            f"{layer.file} has {what} {mine}, but {base.file} has {theirs}. "
            "Crop or resample the layers to the same cells."
        )

    if layer.values.shape != base.values.shape:
        raise refuse("the shape", *("{} x {}".format(*r.values.shape) for r in (layer, base)))
    if layer.transform is None or base.transform is None:
        return
    mine, theirs = np.array(layer.transform), np.array(base.transform)
    slack = 1e-3 * abs(theirs[0])  # a thousandth of a cell, anywhere on the map
    for what, which, reach in (
        ("the cell size", [0, 4], max(base.values.shape)),
        ("the origin", [2, 5], 1),
    ):
        if (np.abs(mine - theirs)[which] * reach > slack).any():
            shown = (abs(t[which]) if reach > 1 else t[which] for t in (mine, theirs))
            raise refuse(what, *("({:.12g}, {:.12g})".format(*pair) for pair in shown))
    if layer.crs and base.crs and layer.crs != base.crs:
        systems = [
            import_rasterio("Comparing coordinate systems").CRS.from_wkt(r.crs)
            for r in (layer, base)
        ]
        codes = [system.to_epsg() for system in systems]
        if systems[0] != systems[1] and (None in codes or codes[0] != codes[1]):
            raise refuse("the coordinate system", *(quote(s.to_string()) for s in systems))


def ground_size(raster: Raster) -> tuple[float, float]:
    """The width and height of a cell, in metres if its coordinates are degrees."""
    if raster.transform is None:
        return 1.0, 1.0
    width, _, _, _, height, top = raster.transform
    if not (raster.crs or "").lstrip().upper().startswith("GEOG"):
        return width, -height
    latitude = top + height * len(raster.values) / 2
    metres = 6_371_000 * math.pi / 180
    return width * metres * math.cos(math.radians(latitude)), -height * metres


def _check_size(name: str, rows: int, columns: int) -> None:
    try:
        check_size(rows, columns)
    except ValueError as error:
        raise FileError(f"{name}: {error}") from None


def _geotiff(source: Source) -> Raster:
    rasterio = import_rasterio(f"Reading {source.name}")
    try:
        with warnings.catch_warnings(), rasterio.MemoryFile(source.data) as memory:
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with memory.open(driver="GTiff") as image:
                _check_size(source.name, image.height, image.width)
                if image.count != 1:
                    raise FileError(f"{source.name} has {image.count} bands. Export just one.")
                values = image.read(1, masked=True).astype(float).filled(np.nan)
                values = values * image.scales[0] + image.offsets[0]
                placed, (a, b, c, d, e, f) = not image.transform.is_identity, image.transform[:6]
                crs = image.crs.to_wkt() if image.crs else None
    except rasterio.errors.RasterioError:
        raise FileError(f"{source.name} is a damaged TIFF file. Copy or export it again.") from None
    if not placed:
        return Raster(source.name, values)
    if b or d or a < 0:
        raise FileError(f"{source.name} is rotated or mirrored. Warp it so that north is up.")
    if e > 0:
        values, e, f = values[::-1], -e, f + e * len(values)
    return Raster(source.name, values, (a, 0.0, c, 0.0, e, f), crs)


def _esri(source: Source, form: Format) -> Raster:
    header: dict[str, float] = {}
    rows: list[np.ndarray] = []
    size = found = 0
    for line, text in enumerate(source.text(form.encoding), 1):
        words = text.replace("\x1a", "").split()
        if not words or words[0].startswith("#"):
            continue
        if words[0].lower() in _KEYS.split() and not rows:
            written = "".join(words[1:2])
            value = numbers.parse(written, "," if "," in written else ".")
            if value is None or (not math.isfinite(value) and words[0].lower() != "nodata_value"):
                raise FileError(f"{source.name}, line {line}: {words[0]} needs a number after it.")
            header[words[0].lower()] = value
            continue
        size = size or _declared_size(source.name, header)
        found += len(words)
        if found > size:
            break
        commas = Format(decimal=form.decimal or ("," if "," in text else "."))
        row = Table(
            source.name, [""] * len(words), np.array([words], object), np.array([line]), commas
        )
        rows.append(row.numbers(slice(None))[0])
    size = size or _declared_size(source.name, header)
    height, width = int(header["nrows"]), int(header["ncols"])
    if found != size:
        raise FileError(
            f"{source.name} declares {height} x {width} cells, but holds "
            f"{'more' if found > size else count(found, 'value')}. Correct the header, or export "
            "the file again."
        )
    if len(rows) == width != height and all(len(row) == height for row in rows):
        raise FileError(f"{source.name} has {width} rows of {height}: swap ncols and nrows.")
    values = np.concatenate(rows).reshape(height, width)
    values[np.isclose(values, header.get("nodata_value", -9999), rtol=1e-7, atol=0)] = np.nan
    dx, dy = (header.get(key, header.get("cellsize", 0)) for key in ("dx", "dy"))
    if min(dx, dy) <= 0:
        raise FileError(f"{source.name} needs a cellsize above 0 in its header.")
    left = header.get("xllcorner", header.get("xllcenter", dx / 2) - dx / 2)
    bottom = header.get("yllcorner", header.get("yllcenter", dy / 2) - dy / 2)
    transform = (dx, 0.0, left, 0.0, -dy, bottom + height * dy)
    return Raster(source.name, values, transform, _sidecar(locate(source.name)[0]))


def _declared_size(name: str, header: dict[str, float]) -> int:
    rows, columns = header.get("nrows", 0), header.get("ncols", 0)
    if min(rows, columns) < 1 or rows % 1 or columns % 1:
        raise FileError(f"{name} must begin with ncols and nrows, as whole numbers above 0.")
    _check_size(name, int(rows), int(columns))
    return int(rows * columns)


def _sidecar(file: Path) -> str | None:
    """The coordinate system in the .prj file beside a grid."""
    beside = file.with_suffix(".prj")
    if not beside.is_file():
        return None
    text = read_source(beside).text().read().strip()
    if re.match(r"[A-Za-z_]+\s*\[", text):
        return text
    note(f"{beside} is not WKT, so the coordinate system is left unknown.")
    return None


def _plain(source: Source, form: Format) -> Raster:
    """A table of numbers, with or without titles and the row and column names of R or pandas."""
    cells = read_cells(source, form.encoding, form.separator, lambda _: False)
    text, lines, widths = cells.text, cells.lines, cells.widths
    _check_size(source.name, *text.shape)
    if cells.margin:
        note(
            f"{source.name}: left out {count(cells.margin, 'empty column')} at the side. "
            "If it is part of the map, write NA in its cells."
        )
    start = 0
    while start < len(text) - 1 and _is_title(text[start]):
        note(f"{source.name}, line {lines[start]} was skipped: it is not a row of numbers.")
        start += 1
    top = [cell for cell in text[start] if cell]
    counted = any(top == [str(i + first) for i in range(len(top))] for first in (0, 1))
    counted = counted and (not text[start, 0] or (top[0] == "0" and len(top) > 3))
    if (form.header and not start) or (counted and form.header is None):
        note(f"{source.name}, line {lines[start]} was read as column numbers, not as cells.")
        start += 1
    body, lines, widths = text[start:], lines[start:], widths[start:]
    if not len(body):
        raise FileError(f"{source.name} has no rows of numbers.")
    table = Table(source.name, [""] * widths.max(), body[:, : widths.max()], lines, form)
    if cells.separator and (odd := np.flatnonzero(widths != widths[0])).size:
        raise table.error(
            odd[0],
            None,
            f"this row has {count(widths[odd[0]], 'cell')}, but the first has {widths[0]}. "
            "Give every row of a grid the same cells.",
        )
    if len(set(gaps := np.diff(lines))) > 1:
        message = "an empty row stands above this one. Remove it, or write NA in its cells."
        raise table.error(gaps.argmax() + 1, None, message)
    unnamed = start > 0 and (not text[start - 1, 0] or cells.widths[start - 1] == widths[0] - 1)
    numbered = any(list(body[:, 0]) == [str(i + k) for i in range(len(body))] for k in (0, 1))
    values = table.numbers(slice(int(unnamed and numbered), None))
    values[values == -9999] = np.nan
    return Raster(source.name, values)


def _is_title(row: np.ndarray) -> bool:
    """Whether a row is mostly words. One bad cell must not make a row of the map a title."""
    filled = [cell for cell in row if not numbers.is_missing(cell)]
    return 2 * sum(map(numbers.is_number, filled)) < len(filled)
