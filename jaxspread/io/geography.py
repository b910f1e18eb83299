"""Results as GeoTIFF and GeoJSON, in the coordinates of the input."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxspread.io.atomic import write_bytes
from jaxspread.io.rasters import import_rasterio
from jaxspread.io.source import PathLike
from jaxspread.network import Network
from jaxspread.network.landscape import Landscape


def check_mappable(suffix: str, where: Network | Landscape) -> None:
    """Refuse a map format that `where` has no coordinates for."""
    if suffix in (".tif", ".tiff"):
        if not isinstance(where, Landscape):
            raise ValueError("A GeoTIFF needs a landscape read from grids. Write .geojson instead.")
        import_rasterio("Writing a GeoTIFF")
    elif suffix == ".geojson" and isinstance(where, Network) and where.positions is None:
        raise ValueError("GeoJSON needs positions: give the node table the columns x and y.")


def write_geotiff(path: PathLike, where: Any, bands: Mapping[str, Any]) -> Path:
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
    positions = np.asarray((where.network if isinstance(where, Landscape) else where).positions)
    features = []
    for row, start, end in zip(frame.to_dict("records"), starts, ends, strict=True):
        kind, nodes = ("Point", start) if end < 0 else ("LineString", [start, end])
        geometry = {"type": kind, "coordinates": positions[nodes].tolist()}
        known = {k: v for k, v in row.items() if not isinstance(v, float) or math.isfinite(v)}
        features.append({"type": "Feature", "geometry": geometry, "properties": known})
    collection: dict[str, Any] = {"type": "FeatureCollection"}
    if isinstance(where, Landscape) and where.crs:
        collection["crs"] = {"type": "name", "properties": {"name": _crs_name(where.crs)}}
    collection["features"] = features
    return write_bytes(path, json.dumps(collection, default=str).encode())


def _crs_name(wkt: str) -> str:
    try:
        code = import_rasterio("Naming a coordinate system").CRS.from_wkt(wkt).to_epsg()
    except ImportError:
        return wkt
    if code == 4326:  # whose own axis order is latitude first
        return "urn:ogc:def:crs:OGC:1.3:CRS84"
    return f"urn:ogc:def:crs:EPSG::{code}" if code else wkt
