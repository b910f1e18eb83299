"""Values that carry labels, held until a network is known and then put in its order.

`per_node` and `per_edge` check an argument for a known network. An object made before its network
keeps what `labelled` returns, and `join` turns that into plain arrays later.
"""

import copy
import dataclasses
import sys
from collections.abc import Hashable, Mapping, Set
from typing import Any, Protocol, TypeVar

import equinox as eqx
import numpy as np

from jaxspread._checks import Floats, as_floats, checked, is_traced, namespace, per_item
from jaxspread.network.graph import Graph
from jaxspread.network.matching import Axis, Items, is_integer, place

T = TypeVar("T")


class OnGraph(Protocol):
    """A network, or anything else that has a graph."""

    @property
    def graph(self) -> Graph: ...


class Labelled(eqx.Module):
    """Numbers whose last axis follows `keys`, and not yet a network. Its leaf is `values`.

    Attributes:
        name: the argument, for messages.
        item: ``"node"``, ``"edge"`` or ``"group"``.
        origin: ``"mapping"``, ``"set"``, ``"table"``, or ``"rows"`` for a table whose index may
            be no more than row numbers.
        row_keys: the index of a DataFrame, whose columns are `keys`. Either may hold the labels.
        missing: the value of an item that is not named. None makes that an error.
    """

    values: Floats
    keys: tuple[Hashable, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)
    item: str = eqx.field(static=True)
    origin: str = eqx.field(static=True)
    row_keys: tuple[Hashable, ...] | None = eqx.field(static=True, default=None)
    missing: float | None = eqx.field(static=True, default=None)

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        raise TypeError(
            f"{self.name} has labels, and there is no network here to join them to. "
            f"Give an array with one entry per {self.item}, in the network's order."
        )

    def __repr__(self) -> str:
        return f"<{np.size(self.values):,} values by label>"


def labelled(
    name: str,
    value: Any,
    item: str,
    low: float = 0.0,
    high: float = np.inf,
    *,
    open_low: bool = False,
    missing: float | None = None,
    check: bool = True,
) -> Floats | Labelled:
    """Like `checked`, but a Series, DataFrame or dict keeps its labels.

    With ``missing=0`` an item that is not named gets 0, and a set or list of labels gives 1 to
    each of its members. ``check=False`` lets NaN and infinity through.
    """
    if isinstance(value, Labelled):
        value = dataclasses.replace(value, name=name, item=item, missing=missing)
    elif (found := _with_labels(name, value, item, missing)) is not None:
        value = found
    elif missing == 0 and high == 1 and _may_be_numbered_nodes(value) and max(value) > 1:
        where = int(np.argmax(np.array(value) > 1))
        raise ValueError(
            f"{name}[{where}] is {value[where]}, but must be finite and at least 0 and at most 1. "
            f"To name {item}s by their numbers, give a set."
        )
    elif check:
        return checked(name, value, low, high, open_low=open_low)
    else:
        return as_floats(name, value)
    if check:
        axes = [keys for keys in (value.row_keys, value.keys) if keys is not None]
        values = checked(name, value.values, low, high, open_low=open_low, axes=axes)
        value = dataclasses.replace(value, values=values)
    return value


def per_node(name: str, value: Any, net: OnGraph | Graph, *limits: float, **options: Any) -> Floats:
    """`value`, checked and with one entry for each node of `net`, in its order.

    It takes the limits and options of `labelled`, and `rows`: what a leading axis may count.
    """
    return _per_item(name, value, Items(_graph(net), "node"), *limits, **options)


def per_edge(name: str, value: Any, net: OnGraph | Graph, *limits: float, **options: Any) -> Floats:
    """Like `per_node`. The label of an edge is the pair of its source and its target."""
    return _per_item(name, value, Items(_graph(net), "edge"), *limits, **options)


def per_group(
    name: str, value: Any, size: int, labels: tuple | None, *limits: float, **options: Any
) -> Floats:
    """Like `per_node`, for `size` groups with these labels, or with none."""
    if not isinstance(value, Labelled) and _with_labels(name, value, "group", None) is None:
        rows = options.pop("rows", None)
        return per_item(
            name, labelled(name, value, "group", *limits, **options), size, "group", rows
        )
    return _per_item(name, value, Items(Graph([], [], size, labels), "group"), *limits, **options)


def arranged(name: str, value: Any, net: OnGraph | Graph, item: str) -> Any:
    """A Series, a dict or the rows of a DataFrame, as an array in the order of `net`.

    Its entries need not be numbers: they may name a group for each edge. Anything without labels
    comes back as it is.
    """
    if isinstance(value, Mapping):
        axis, entries = Axis(tuple(map(_plain, value)), "mapping"), list(value.values())
    elif is_pandas(value, "Series") or is_pandas(value, "DataFrame"):
        axis = Axis(_keys(value.index), "rows" if value.index.name is None else "table")
        entries = value.to_numpy().tolist()
    else:
        return value
    return np.array(entries)[place(name, axis, Items(_graph(net), item), False)]


def indices(name: str, label: Hashable, net: OnGraph | Graph, item: str) -> list[int]:
    """The index of the node with this label, or of every edge between this pair of labels."""
    items = Items(_graph(net), item)
    if not (found := items.find(label)):
        raise items.unknown(name, [label])
    return found


def join(net: OnGraph | Graph, holder: T) -> T:
    """`holder` with each `Labelled` in it replaced by an array in the order of `net`.

    It looks into tuples and the fields of dataclasses and equinox modules. What holds no labels
    comes back as the same object.
    """
    if isinstance(holder, Labelled):
        return _ordered(holder, Items(_graph(net), holder.item))
    if isinstance(holder, tuple) and not hasattr(holder, "_fields"):
        parts = tuple(join(net, part) for part in holder)
        return holder if all(a is b for a, b in zip(parts, holder, strict=True)) else parts  # type: ignore[return-value]
    if not dataclasses.is_dataclass(holder) or isinstance(holder, type):
        return holder
    joined = holder
    for field in dataclasses.fields(holder):
        old = getattr(holder, field.name, None)
        if not field.metadata.get("static") and (new := join(net, old)) is not old:
            joined = copy.copy(holder) if joined is holder else joined
            object.__setattr__(joined, field.name, new)
    if joined is not holder and not isinstance(joined, eqx.Module):
        # Checks between fields, such as that of a low limit against a high one, can run only now.
        getattr(joined, "__post_init__", lambda: None)()
    return joined


def is_pandas(value: object, kind: str) -> bool:
    """Whether `value` is of this pandas class, without the cost of importing pandas."""
    return "pandas" in sys.modules and isinstance(value, getattr(sys.modules["pandas"], kind))


def _graph(net: OnGraph | Graph) -> Graph:
    if not isinstance(graph := getattr(net, "graph", net), Graph):
        raise TypeError(f"net must be a Network, not {type(net).__name__}.")
    return graph


def _per_item(
    name: str, value: Any, items: Items, *limits: float, rows: str | None = None, **options: Any
) -> Floats:
    if options.get("missing") == 0 and _lists_numbered_nodes(value, items):
        value = set(value)
    array = labelled(name, value, items.kind, *limits, **options)
    if isinstance(array, Labelled):
        array = _ordered(array, items)
    return per_item(name, array, len(items), items.kind, rows)


def _may_be_numbered_nodes(value: Any) -> bool:
    listed = isinstance(value, list | range) or is_pandas(value, "Index")
    return listed and len(value) > 0 and all(map(is_integer, value))


def _lists_numbered_nodes(value: Any, items: Items) -> bool:
    """Whether a list of integers names nodes, since it cannot be one value for each of them."""
    if items.kind != "node" or items.graph.labels is None:
        return False
    if not _may_be_numbered_nodes(value) or len(value) >= len(items):
        return False
    # [1, 0] is as likely to be values with one left out.
    return len(set(value)) == len(value) and set(value) != {0, 1} and all(map(items.find, value))


def _with_labels(name: str, value: Any, item: str, missing: float | None) -> Labelled | None:
    """`value` and its labels, or None if it has none."""
    common: dict[str, Any] = {"name": name, "item": item, "missing": missing}
    if type(value).__module__.startswith("xarray.") and getattr(value, "ndim", 0) in (1, 2):
        value = value.to_pandas()
    if isinstance(value, Set) or (missing == 0 and _lists_labels(value)):
        if missing != 0:
            raise ValueError(
                f"{name} is a set, which names {item}s but gives them no values. "
                f"Give a dict or a Series, with a value for each {item}."
            )
        members = [value] if isinstance(value, str) else value
        # Sorted, so that equal sets share a compilation and a message.
        keys = tuple(sorted(set(map(_plain, members)), key=repr))
        return Labelled(as_floats(name, np.ones(len(keys))), keys, origin="set", **common)
    if isinstance(value, Mapping):
        values = as_floats(name, list(value.values()))
        if values.ndim > 2:
            raise ValueError(f"Each value of {name} must be a number or a flat list of numbers.")
        return Labelled(values.T, tuple(map(_plain, value)), origin="mapping", **common)
    if is_pandas(value, "Series"):
        origin = "rows" if value.index.name is None else "table"
        return Labelled(as_floats(name, value), _keys(value.index), origin=origin, **common)
    if is_pandas(value, "DataFrame"):
        origin = "rows" if value.columns.name is None else "table"
        keys, row_keys = _keys(value.columns), _keys(value.index)
        return Labelled(as_floats(name, value), keys, origin=origin, row_keys=row_keys, **common)
    return None


def _lists_labels(value: Any) -> bool:
    """Whether `value` is one name, or a list of names or of tuples that hold no fractions."""
    if isinstance(value, str):
        return True
    if not isinstance(value, list | tuple):
        flat = isinstance(value, np.ndarray) and value.ndim == 1
        if not (flat or is_pandas(value, "Series") or is_pandas(value, "Index")):
            return False
        if value.dtype.kind not in "OUT":
            return False
    return any(
        isinstance(entry, str)
        or (isinstance(entry, tuple) and not any(isinstance(part, float) for part in entry))
        for entry in value
    ) and not is_traced(value)


def _plain(label: Hashable) -> Hashable:
    return label.item() if isinstance(label, np.generic) else label


def _keys(index: Any) -> tuple[Hashable, ...]:
    return tuple(index.tolist())


def _ordered(given: Labelled, items: Items) -> Floats:
    """The values of `given` with their last axis in the order of `items`."""
    values, axis = given.values, Axis(given.keys, given.origin)
    if given.row_keys is not None:
        down = Axis(given.row_keys, "table")
        if items.kind == "edge" and _is_matrix(down, axis, items.graph):
            nodes = Items(items.graph, "node")
            rows, columns = (place(given.name, side, nodes, False) for side in (down, axis))
            return _frozen(values[rows[items.graph.source], columns[items.graph.target]])
        if _labels_run_down(down, axis, items):
            values, axis = values.T, down
            values = values[0] if len(values) == 1 else values
    index = place(given.name, axis, items, given.missing is not None)
    if (index < 0).any():
        xp = namespace(values)
        filler = xp.full((*values.shape[:-1], 1), given.missing, values.dtype)
        values = xp.concatenate([values, filler], axis=-1)
    return _frozen(values[..., index])


def _is_matrix(down: Axis, across: Axis, graph: Graph) -> bool:
    """Whether a DataFrame has a row for each source and a column for each target."""
    if down.counts_rows and across.counts_rows and len(across.keys) == len(graph.source):
        return False
    return all(Items(graph, "node").share(side) == 1 for side in (down, across))


def _labels_run_down(down: Axis, across: Axis, items: Items) -> bool:
    """Whether the labels of a DataFrame are its index, and not its columns."""
    if down.counts_rows:
        return len(across.keys) == 1 < len(items) == len(down.keys) and not items.share(across)
    if across.counts_rows:
        return len(across.keys) != len(items) or (
            items.share(down) == 1 and not all(map(is_integer, down.keys))
        )
    return items.share(down) > items.share(across)


def _frozen(values: Floats) -> Floats:
    if isinstance(values, np.ndarray):
        values.flags.writeable = False
    return values
