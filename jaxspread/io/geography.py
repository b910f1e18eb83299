"""Results as GeoTIFF, in the coordinates of the input, and as GeoJSON."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxspread.io import coordinates
from jaxspread.io.atomic import write_bytes
from jaxspread.io.rasters import import_rasterio
from jaxspread.io.source import PathLike
from jaxspread.network import Network
from jaxspread.network.landscape import Landscape

CELL2FIRE = ".cell2fire.csv"  # how the name of a firebreak file for Cell2Fire ends
_DECIMALS = 7  # of a degree, which is a centimetre


def check_mappable(suffix: str, where: Network | Landscape) -> None:
    """Refuse a map format that `where` has no coordinates for."""
    if suffix in (".tif", ".tiff"):
        if not isinstance(where, Landscape):
            raise ValueError("A GeoTIFF needs a landscape read from grids. Write .geojson instead.")
        import_rasterio("Writing a GeoTIFF")
    elif suffix == ".geojson" and isinstance(where, Network) and where.positions is None:
        raise ValueError("GeoJSON needs positions: give the node table the columns x and y.")


def write_geotiff(path: PathLike, where: Any, bands: Mapping[str, Any]) -> Path:
    """Write a named band for each list of values per node."""
    check_mappable(".tif", where)
    rasterio = import_rasterio("Writing a GeoTIFF")
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            height=where.shape[0],
            width=where.shape[1],
            count=len(bands),
            dtype="float64",
            nodata=np.nan,
            transform=rasterio.Affine(*where.transform),
            crs=where.crs,
            compress="deflate",
        ) as image:
            image.write(where.grid(np.array(list(bands.values()))))
            image.descriptions = tuple(bands)
        return write_bytes(path, memory.read())


def write_geojson(
    path: PathLike, where: Network | Landscape, frame: Any, starts: np.ndarray, ends: np.ndarray
) -> Path:
    """A feature per row: a line from a node to another, or a point where the end is -1."""
    check_mappable(".geojson", where)
    net = where.network if isinstance(where, Landscape) else where
    positions = _placed(where, np.asarray(net.positions))
    shapes = []
    for start, end in zip(starts, ends, strict=True):
        kind, nodes = ("Point", start) if end < 0 else ("LineString", [start, end])
        shapes.append({"type": kind, "coordinates": positions[nodes].tolist()})
    return _write_features(path, where, shapes, frame.to_dict("records"))


def write_polygons(
    path: PathLike, land: Landscape, area: np.ndarray, rows: Sequence[Mapping[str, Any]]
) -> Path:
    """A feature for each of `rows`, with the outline of the nodes whose `area` is its index.

    A node of no area has -1. Cells that share no side make a MultiPolygon.
    """
    rasterio = import_rasterio("Writing polygons")
    grid = area.reshape(land.shape).astype(np.int32)
    found = list(
        rasterio.features.shapes(grid, grid >= 0, transform=rasterio.Affine(*land.transform))
    )
    rings = [np.array(ring) for shape, _ in found for ring in shape["coordinates"]]
    corners = _placed(land, np.concatenate(rings)) if rings else np.empty((0, 2))
    placed = iter(np.split(corners, np.cumsum([len(ring) for ring in rings])))
    parts: list[list] = [[] for _ in rows]
    for shape, index in found:
        holes = range(len(shape["coordinates"]))
        parts[int(index)].append([_wound(next(placed), clockwise=k > 0) for k in holes])
    shapes = [
        {"type": "MultiPolygon", "coordinates": own}
        if len(own) > 1
        else {"type": "Polygon", "coordinates": own[0]}
        for own in parts
    ]
    return _write_features(path, land, shapes, rows)


def _wound(ring: np.ndarray, clockwise: bool) -> list:
    """RFC 7946 has outer rings run counterclockwise, and holes clockwise."""
    x, y = (ring - ring[0]).T
    return (ring if (x[:-1] @ y[1:] < x[1:] @ y[:-1]) == clockwise else ring[::-1]).tolist()


def _in_lonlat(where: Network | Landscape) -> bool:
    return isinstance(where, Landscape) and where.lonlat and coordinates.on_earth(where.crs)


def _placed(where: Network | Landscape, points: np.ndarray) -> np.ndarray:
    if isinstance(where, Landscape) and where.crs and _in_lonlat(where):
        return coordinates.lonlat(where.crs, points).round(_DECIMALS)
    return points


def _write_features(
    path: PathLike,
    where: Network | Landscape,
    shapes: Sequence[Mapping[str, Any]],
    rows: Sequence[Mapping[str, Any]],
) -> Path:
    collection: dict[str, Any] = {"type": "FeatureCollection"}
    if isinstance(where, Landscape) and where.crs and not _in_lonlat(where):
        collection["crs"] = {"type": "name", "properties": {"name": _crs_name(where.crs)}}
    collection["features"] = [
        {"type": "Feature", "geometry": shape, "properties": _finite(row)}
        for shape, row in zip(shapes, rows, strict=True)
    ]
    return write_bytes(path, json.dumps(collection, default=str).encode())


def _finite(row: Mapping[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in row.items() if not isinstance(v, float) or math.isfinite(v)}


def _crs_name(wkt: str) -> str:
    code = coordinates.horizontal(wkt).to_epsg()
    if code == 4326:  # whose own axis order is latitude first
        return "urn:ogc:def:crs:OGC:1.3:CRS84"
    return f"urn:ogc:def:crs:EPSG::{code}" if code else wkt
