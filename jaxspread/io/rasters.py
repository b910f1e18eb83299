"""Grids of numbers: ESRI ASCII, GeoTIFF, and plain tables."""

import math
import os
import re
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxspread.io import coordinates, numbers
from jaxspread.io.cells import read_cells
from jaxspread.io.messages import FileError, count, listing, note, quote
from jaxspread.io.source import PathLike, Source, locate, read_source
from jaxspread.io.table import Format, Table
from jaxspread.network.landscape import Transform, check_size

_KEYS = "ncols nrows xllcorner yllcorner xllcenter yllcenter cellsize dx dy nodata_value"
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
NODATA = -9999
# Programs mark a void with the largest 32-bit float, of either sign, and round it as they write.
_HUGE = 1e38


class Raster(NamedTuple):
    """A grid with north at the top and NaN where it has no data; see `Landscape`.

    `unit` is that of the values, if the file names one.
    """

    file: str
    values: np.ndarray
    transform: Transform | None = None
    crs: str | None = None
    unit: str | None = None


def is_tiff(path: PathLike) -> bool:
    """Whether `path`, less any ``#band``, is a TIFF file that is not packed."""
    if not (file := locate(path)[0]).is_file():
        return False
    with file.open("rb") as stream:
        return stream.read(4) in _TIFF


def read_raster(file: PathLike | Source, form: Format) -> Raster:
    """Read a grid. ``file.tif#2`` or ``file.tif#name`` chooses a band."""
    if not isinstance(file, Source) and is_tiff(file):
        return _geotiff(os.fspath(file), *locate(file))
    source = file if isinstance(file, Source) else read_source(file)
    if source.data.startswith(_TIFF):
        return _geotiff(source.name, source.data, None)
    return _esri(source, form) if _is_esri(source) else _plain(source, form)


def is_grid(path: PathLike) -> bool:
    """Whether a file says that it is a raster. A plain table of numbers does not."""
    if is_tiff(path):
        return True
    source = read_source(path)
    return source.data.startswith(_TIFF) or _is_esri(source)


def _is_esri(source: Source) -> bool:
    head = source.data[:2000].replace(b"\0", b"").lower()
    return not source.is_workbook and bool(re.search(rb"(^|[\r\n\xbf\xfe\xff])\s*ncols\s", head))


def import_rasterio(purpose: str) -> Any:
    try:
        import rasterio
        import rasterio.features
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
    check_same_system(layer, base)


def check_same_system(layer: Raster, base: Raster) -> None:
    """Refuse a layer in another coordinate system than that of `base`."""
    if layer.crs and base.crs and not coordinates.alike(layer.crs, base.crs):
        mine, theirs = (quote(coordinates.parse(crs).name) for crs in (layer.crs, base.crs))
        raise FileError(
            f"{layer.file} has the coordinate system {mine}, but {base.file} has {theirs}. "
            "Crop or resample the layers to the same cells."
        )


def resampled(layer: Raster, base: Raster) -> np.ndarray:
    """A layer of any cell size that covers `base`, read at the centres of its cells."""
    if layer.transform is None or base.transform is None:
        check_aligned(layer, base)
        return layer.values
    check_same_system(layer, base)
    picks = []
    for axis, (size, origin) in enumerate(((4, 5), (0, 2))):
        centres = np.arange(base.values.shape[axis]) + 0.5
        at = base.transform[origin] + base.transform[size] * centres
        pick, end = (at - layer.transform[origin]) / layer.transform[size], layer.values.shape[axis]
        # A coarser grid of the same area may stop short of the map by part of one of its cells.
        if pick.min() < -1 or pick.max() > end + 1:
            raise FileError(
                f"{layer.file} does not cover {base.file}. Give a grid of the whole map."
            )
        picks.append(pick.astype(int).clip(0, end - 1))
    return layer.values[np.ix_(*picks)]


def _check_size(name: str, rows: int, columns: int) -> None:
    try:
        check_size(rows, columns)
    except ValueError as error:
        raise FileError(f"{name}: {error}") from None


def _geotiff(name: str, content: Path | bytes, band: str | None) -> Raster:
    """A file is opened where it lies, so that GDAL finds a world file or .aux.xml beside it."""
    rasterio = import_rasterio(f"Reading {name}")
    try:
        with warnings.catch_warnings(), ExitStack() as stack:
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            if isinstance(content, bytes):
                image = stack.enter_context(rasterio.MemoryFile(content)).open(driver="GTiff")
            else:
                image = rasterio.open(content.resolve(), driver="GTiff")
            stack.enter_context(image)
            _check_size(name, image.height, image.width)
            k = _band(name, image.descriptions, band)
            values = _without_voids(name, image.read(k + 1, masked=True).astype(float))
            values, unit = values * image.scales[k] + image.offsets[k], image.units[k]
            placed, (a, b, c, d, e, f) = not image.transform.is_identity, image.transform[:6]
            crs = image.crs.to_wkt() if image.crs else None
    except rasterio.errors.RasterioError:
        raise FileError(f"{name} is a damaged TIFF file. Copy or export it again.") from None
    if not placed:
        return Raster(name, values, unit=unit)
    if b or d:
        raise FileError(f"{name} is rotated. Warp it so that north is up.")
    if a < 0:
        values, a, c = values[:, ::-1], -a, c + a * values.shape[1]
    if e > 0:
        values, e, f = values[::-1], -e, f + e * len(values)
    if crs is None and isinstance(content, Path):
        crs = _sidecar(content)
    return Raster(name, values, (a, 0.0, c, 0.0, e, f), crs, unit)


def _band(name: str, descriptions: tuple[str | None, ...], chosen: str | None) -> int:
    """The index of the band that the user chose, by its number from 1 or by its name."""
    if chosen is None and len(descriptions) == 1:
        return 0
    for k, description in enumerate(descriptions):
        if chosen is not None and chosen.casefold() in (str(k + 1), (description or "").casefold()):
            return k
    named = f" ({listing(list(filter(None, descriptions)), 12)})" if any(descriptions) else ""
    raise FileError(
        f"{name} has {count(len(descriptions), 'band')}{named}. Choose one by its number or its "
        f"name, as in {name.rpartition('#')[0] if chosen is not None else name}#1."
    )


def _without_voids(name: str, values: np.ndarray) -> np.ndarray:
    """NaN for what is masked, and for the usual marks of no data where they are not declared."""
    values = np.ma.filled(values, np.nan)
    if (voids := (values == NODATA) | (np.isfinite(values) & (np.abs(values) > _HUGE))).any():
        note(
            f"{name} holds {values[voids][0]:g} in {count(voids.sum(), 'cell')}, which was read "
            "as no data although the file does not say so."
        )
    return np.where(voids, np.nan, values)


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
    values[np.isclose(values, header.get("nodata_value", NODATA), rtol=1e-7, atol=0)] = np.nan
    values = _without_voids(source.name, values)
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
    plain = file.with_suffix("") if file.suffix.lower() in (".gz", ".bz2", ".xz") else file
    names = (plain.with_suffix(suffix) for suffix in (".prj", ".PRJ"))
    if (beside := next((name for name in names if name.is_file()), None)) is None:
        return None
    text = read_source(beside).text().read().strip()
    if re.match(r"[A-Za-z_]+\s*\[", text):
        with suppress(ValueError):
            coordinates.parse(text)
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
    values[values == NODATA] = np.nan
    return Raster(source.name, values)


def _is_title(row: np.ndarray) -> bool:
    """Whether a row is mostly words. One bad cell must not make a row of the map a title."""
    filled = [cell for cell in row if not numbers.is_missing(cell)]
    return 2 * sum(map(numbers.is_number, filled)) < len(filled)
