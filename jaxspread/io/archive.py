"""Results on disk: a zip file of one JSON description and NumPy arrays, with no pickle."""

import dataclasses
import json
import math
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxspread.io.atomic import replacing
from jaxspread.io.messages import FileError
from jaxspread.io.source import DAMAGE, PathLike, check_bytes, locate
from jaxspread.network import Graph, Network
from jaxspread.network.fire.cell_graph import CellGraph

# Version 2 adds classes, and fields with defaults, so version 1 needs no migration.
VERSION = 2
MAX_BYTES = 2**32
INDEX = "jaxspread.json"

# The only classes that a file can ask for.
_CLASSES = {
    "network.network": ["Network"],
    "network.labels": ["Labelled"],
    "dynamics.compartments": ["Compartments"],
    "network.front": ["Front"],
    "network.landscape": ["Landscape"],
    "allocation.plan": ["Benefit", "Plan", "Prevented"],
    "allocation.control.trace": ["ControlTrace"],
    "allocation.uncertainty": ["CoherentSet", "Draws", "Intervals"],
    "learning.fit": ["Fit"],
    "learning.observations": ["Observations"],
    "learning.posterior": ["Posterior"],
    "learning.settings": ["Background", "Settings"],
}
_HOME = {name: f"jaxspread.{module}" for module, names in _CLASSES.items() for name in names}


def save(path: PathLike, result: Any) -> Path:
    """Write a network, landscape, plan, fit, record, uncertainty or control trace for `load`.

    Args:
        path: the file to write, which by convention ends in ``.npz``.
        result: what to save. A rate function of your own is not saved with its fit.

    Returns:
        The path.

    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     save(Path(folder, "net.npz"), Network([0], [1], beta=1.0, delta=0.5)).name
    'net.npz'
    """
    if not isinstance(path, str | Path) or type(result).__name__ not in _HOME:
        raise TypeError(f"Give a path, and then one of {', '.join(_HOME)}.")
    writer = _Writer()
    content = writer.describe(result)
    index = {"version": VERSION, "content": content, "graphs": writer.descriptions}
    with replacing([path]) as (part,), zipfile.ZipFile(part, "w") as archive:
        # Entries made from ZipInfo carry no date, so equal results give equal files.
        archive.writestr(zipfile.ZipInfo(INDEX), json.dumps(index), zipfile.ZIP_DEFLATED)
        for number, array in enumerate(writer.arrays):
            member = zipfile.ZipInfo(f"{number}.npy")
            member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)
    return Path(path)


def is_saved(path: PathLike) -> bool:
    """Whether `path` is meant to be a file that `save` wrote."""
    file = locate(path)[0]
    if file.suffix == ".npz" or not file.is_file():
        return file.suffix == ".npz"
    with file.open("rb") as stream:
        return stream.read(100)[30:].startswith(INDEX.encode())


def load(path: PathLike) -> Any:
    """Read what `save` wrote. No code in the file is run.

    Args:
        path: a file of this or any earlier release.

    Returns:
        What was saved.

    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     load(save(Path(folder, "net.npz"), Network([0], [1], beta=1.0, delta=0.5)))
    Network(2 nodes, 1 edges)
    """
    file = locate(path)[0]
    try:
        with zipfile.ZipFile(file) as archive:
            check_bytes(str(path), sum(entry.file_size for entry in archive.infolist()), MAX_BYTES)
            check_bytes(str(path), archive.getinfo(INDEX).file_size)
            index = json.loads(archive.read(INDEX))
            if index["version"] > VERSION:
                raise FileError(
                    f"{path} has format version {index['version']}, and this jaxspread reads up to "
                    f"{VERSION}. Upgrade jaxspread."
                )
            graphs = [_graph(_build(graph, archive, [])) for graph in index["graphs"]]
            return _build(index["content"], archive, graphs)
    except (FileError, PermissionError):
        raise
    except (*DAMAGE, LookupError, TypeError, ValueError, AttributeError) as error:
        raise FileError(
            f"{path} is damaged, or was not saved by jaxspread ({error}). Save it again."
        ) from None


class _Writer:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.graphs: list[Graph] = []
        self.descriptions: list[Any] = []

    def describe(self, value: Any) -> Any:
        """`value` as JSON, in which a list stands for a tuple."""
        if isinstance(value, np.generic | np.ndarray | jax.Array) and not isinstance(value, str):
            self.arrays.append(np.asarray(value))
            kind = "scalar" if isinstance(value, np.generic) else "array"
            return {kind: len(self.arrays) - 1}
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, tuple | list):
            return [self.describe(v.item() if isinstance(v, np.generic) else v) for v in value]
        if isinstance(value, Graph):
            if value not in self.graphs:
                self.graphs.append(value)
                parts = value.source, value.target, value.n, value.labels
                more = (value.columns,) if isinstance(value, CellGraph) else ()
                self.descriptions.append(self.describe(parts + more))
            return {"graph": self.graphs.index(value)}
        if _HOME.get(type(value).__name__) != type(value).__module__:
            raise TypeError(
                f"{value!r} cannot be saved. Labels must be strings, numbers or tuples of them."
            )
        saved = [f.name for f in dataclasses.fields(value) if f.metadata.get("saved", True)]
        fields = {name: self.describe(getattr(value, name)) for name in saved}
        return {"class": type(value).__name__, "fields": fields}


def _graph(parts: tuple) -> Graph:
    """A graph of cells has a fifth part, its number of columns."""
    return (CellGraph if len(parts) == 5 else Graph)(*parts)


def _build(value: Any, archive: zipfile.ZipFile, graphs: list[Graph]) -> Any:
    if isinstance(value, list):
        return tuple(_build(item, archive, graphs) for item in value)
    if not isinstance(value, dict):
        return value
    if "class" in value:
        kind = getattr(import_module(_HOME[value["class"]]), value["class"])
        fields = {name: _build(item, archive, graphs) for name, item in value["fields"].items()}
        return Network(fields.pop("graph"), None, **fields) if kind is Network else kind(**fields)
    ((key, item),) = value.items()
    if key in ("graph", "float"):
        return graphs[item] if key == "graph" else float(item)
    member = archive.getinfo(f"{item}.npy")
    with archive.open(member) as stream:
        np.lib.format.read_magic(stream)
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        if math.prod(shape) * dtype.itemsize > member.file_size:
            raise ValueError("an array is shorter than its header says")
        stream.seek(0)
        array = np.lib.format.read_array(stream, allow_pickle=False)
    return array[()] if key == "scalar" else array
