"""What was seen of an outbreak."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxspread._checks import as_floats, is_traced, namespace, one_of, scalar
from jaxspread.network import Network, matching
from jaxspread.network.labels import is_pandas

# The largest limit of a censored count. Its probability is summed term by term.
MOST_CENSORED = 100

_RULES = {
    "prevalence": "a fraction from 0 to 1; divide by the population, or use kind='counts'",
    "counts": "a whole number of new cases, at least 0",
    "states": "0 or 1; use kind='prevalence' for fractions",
}


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Observations:
    """One row per time and one column per node. NaN marks what was not seen.

    Args:
        values: ``(rows, n)``. For several outbreaks, ``(outbreaks, rows, n)`` or a list of
            records of any lengths. Each outbreak starts at the network's time 0.
        kind: ``"prevalence"``, the infected fraction; ``"counts"``, new cases since the row
            before; or ``"states"``, 1 where a node is infected and 0 where it is not.
        step: the time between rows, in the unit of the rates.
        times: a name for each row, such as its date, for messages and pictures.
        below: for counts, shaped like `values`: the limit of a count that was published only as
            ``<5``, and 0 elsewhere. `values` is NaN there.
        nodes: the label of each column, by which it is joined to a network.

    A DataFrame, or a dict of columns, gives `nodes` and `times` itself. Under ``jax.grad``,
    `values` may be the argument, and `calibrate` is then differentiated in it.

    >>> Observations([[3, 0], [5, 1], [4, np.nan]], "counts")
    Observations(counts, 3 rows, 2 nodes, step 1, 17% unseen)
    """

    values: np.ndarray
    kind: str
    step: float
    times: tuple[str, ...] | None
    below: np.ndarray | None
    nodes: tuple[Hashable, ...] | None

    def __init__(
        self,
        values: Any,
        kind: str = "prevalence",
        step: float = 1.0,
        times: Iterable[Any] | None = None,
        below: Any = None,
        nodes: Iterable[Hashable] | None = None,
    ) -> None:
        values, columns, index = _unframed(values)
        below = _unframed(below, columns)[0]
        times, nodes = index if times is None else times, columns if nodes is None else nodes
        if isinstance(values, jax.core.Tracer):
            vars(self).update(vars(Observations(settled(values), kind, step, times, below, nodes)))
            vars(self).update(values=values)
            return
        vars(self).update(
            values=as_floats("values", _padded(values)),
            kind=one_of("kind", kind, _RULES),
            step=float(scalar("step", step, open_low=True)),
            times=None if times is None else tuple(map(time_name, times)),
            below=None if below is None else as_floats("below", _padded(below)),
            nodes=None if nodes is None else tuple(nodes),
        )
        if self.values.ndim not in (2, 3) or not self.values.size:
            raise ValueError(
                f"values has shape {self.values.shape}, but needs (rows, nodes) "
                "or (outbreaks, rows, nodes)."
            )
        self._check_entries()
        if self.times is not None and len(self.times) != self.rows:
            raise ValueError(f"times has {len(self.times)} entries for {self.rows} rows.")
        if self.nodes is not None and len(self.nodes) != self.values.shape[-1]:
            raise ValueError(
                f"nodes has {len(self.nodes)} entries for {self.values.shape[-1]} columns."
            )
        if self.below is not None:
            vars(self).update(below=self._checked_limits(np.nan_to_num(self.below)))

    @property
    def rows(self) -> int:
        return self.values.shape[-2]

    @property
    def records(self) -> np.ndarray:
        """The values with a leading outbreak axis."""
        return self.values.reshape(-1, *self.values.shape[-2:])

    def shaped(self, array: np.ndarray) -> np.ndarray:
        """An array of ``(rows, nodes, outbreaks)``, with the axes of `values`."""
        return np.array(np.moveaxis(array, -1, 0) if self.values.ndim == 3 else array[..., 0])

    def before(self, row: int) -> "Observations":
        """The same record with `row` and all later rows unseen."""
        values = self.values.copy()
        values[..., row:, :] = np.nan
        below = None if self.below is None else self.below * (np.arange(self.rows) < row)[:, None]
        return Observations(values, self.kind, self.step, self.times, below, self.nodes)

    def _checked_limits(self, below: np.ndarray) -> np.ndarray:
        if self.kind != "counts" or below.shape != self.values.shape:
            raise ValueError(f"below is for counts, and needs their shape, {self.values.shape}.")
        if ((below % 1 != 0) | (below < 0) | (below > MOST_CENSORED)).any():
            raise ValueError(f"below must hold whole numbers from 0 to {MOST_CENSORED}.")
        if (~np.isnan(self.values) & (below > 0)).any():
            raise ValueError("A count has both a value and a limit in below. Make its value NaN.")
        return below

    def _check_entries(self) -> None:
        values = self.values
        bad = np.isinf(values) | (values < 0)
        if self.kind != "counts":
            bad |= values > 1
        if self.kind != "prevalence":
            bad |= np.abs(values - np.round(np.where(bad, 0, values))) > 0
        if bad.any():
            where = tuple(np.argwhere(bad)[0])
            raise ValueError(
                f"values[{', '.join(map(str, where))}] is {values[where]:.9g}, but with "
                f"kind={self.kind!r} it must be {_RULES[self.kind]}. NaN marks what was not seen."
            )

    def __repr__(self) -> str:
        outbreaks, rows, n = self.records.shape
        several = f"{outbreaks:,} outbreaks, " if outbreaks > 1 else ""
        return (
            f"Observations({self.kind}, {several}{rows:,} rows, {n:,} nodes, step {self.step:g}, "
            f"{np.isnan(settled(self.values)).mean():.0%} unseen)"
        )


def settled(tree: Any) -> Any:
    """The values that ``jax.grad`` is tracing in `tree`. Other tracers have none to give."""

    def value(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        if is_traced(getattr(leaf, "primal", leaf)):
            raise ValueError(
                "A fit is traced by jit, vmap or a second derivative, but its search runs on the "
                "host. Fit outside them: only jax.grad, jacrev, jacfwd and jvp pass through it."
            )
        return np.asarray(jax.lax.stop_gradient(leaf), float)

    return jax.tree.map(value, tree)


def time_name(time: Any) -> str:
    """A row's name as text. A moment at midnight is its date."""
    if isinstance(time, np.datetime64):
        time = time.astype("datetime64[s]").item()
    return str(time).removesuffix(" 00:00:00")


def _unframed(values: Any, order: tuple | None = None) -> tuple[Any, tuple | None, Any]:
    """The numbers of a DataFrame, a dict of columns or a list of them; its columns; its index."""
    several = isinstance(values, list | tuple)
    values = [_frame(record, order) for record in values] if several else _frame(values, order)
    if isinstance(values, list | tuple) and values and is_pandas(values[0], "DataFrame"):
        columns = values[0].columns
        if any(set(getattr(frame, "columns", ())) != set(columns) for frame in values):
            raise ValueError("The records of several outbreaks must have the same columns.")
        return [frame[columns] for frame in values], _unframed(values[0])[1], None
    if isinstance(values, list | tuple) and values and is_traced(values):
        return as_floats("values", values), None, None
    if not is_pandas(values, "DataFrame"):
        return values, None, None
    # Columns 0, 1, 2, ... are kept too: a network may have those labels, in another order.
    columns, index = (tuple(axis.tolist()) for axis in (values.columns, values.index))
    if is_pandas(values.index, "DatetimeIndex"):
        gaps = np.diff(values.index.to_numpy(dtype="datetime64[ns]")).astype(float)
        # Months and changes of the clock differ by less than this; a row left out by more.
        if len(gaps) and (gaps.min() <= 0 or gaps.max() > 1.5 * gaps.min()):
            raise ValueError(
                "The dates of values are not in order and evenly spaced. Sort them, and give each "
                "gap a row of NaN, as values.sort_index().asfreq(...) does."
            )
    return values, columns, None if index == tuple(range(len(index))) else index


def _frame(record: Any, order: tuple | None) -> Any:
    """A dict of columns as a DataFrame, and any DataFrame with its columns in `order`."""
    if isinstance(record, Mapping):
        import pandas as pd

        record = pd.DataFrame(record)
    if order is None or not is_pandas(record, "DataFrame"):
        return record
    if set(record.columns) != set(order):
        raise ValueError("below must have the same columns as values.")
    return record[list(order)]


def in_order(net: Network, obs: Observations) -> Observations:
    """`obs` with a column for each node of `net`, in its order. A node that it lacks is unseen."""
    if obs.nodes is None or (net.labels is None and not set(obs.nodes) <= set(range(net.n))):
        return obs
    items = matching.Items(net.graph, "node")
    index = matching.place("observations", matching.Axis(obs.nodes, "rows"), items, True)
    values = namespace(obs.values).where(index < 0, np.nan, obs.values[..., index])
    below = None if obs.below is None else obs.below[..., index] * (index >= 0)
    return Observations(values, obs.kind, obs.step, obs.times, below)


def matched(net: Network, obs: Observations) -> Observations:
    """`in_order`, after refusing observations that cannot belong to the network."""
    if not isinstance(net, Network) or not isinstance(obs, Observations):
        raise ValueError("Pass a Network and then Observations(values, kind=..., step=...).")
    obs = in_order(net, obs)
    if obs.values.shape[-1] != net.n:
        raise ValueError(
            f"The observations have {obs.values.shape[-1]} columns and the network has {net.n} "
            "nodes. Give one row per time and one column per node, NaN for a node never seen."
        )
    return obs


def outside_rates(net: Network, obs: Observations, steps: np.ndarray) -> np.ndarray:
    """The network's own background during each of `steps`, per susceptible and step."""
    if net.background is None:
        return np.zeros((len(steps), 1))
    table = np.atleast_2d(net.background)
    row = np.round(steps * obs.step / (net.background_interval or np.inf), 9).astype(int)
    return obs.step * table[row % len(table)]


def place(net: Network, obs: Observations, outbreak: int, row: int, node: int) -> str:
    """One entry of the record, as a message should name it."""
    time = f"time {row * obs.step:g}" if obs.times is None else obs.times[row]
    which = f" of outbreak {outbreak}" if obs.values.ndim == 3 else ""
    return f"node {net.graph.name(node)} at row {row} ({time}){which}"


def _padded(values: Any) -> Any:
    """Stack records of unequal length, unseen after their ends."""
    if not isinstance(values, list | tuple) or not values:
        return values
    records = [as_floats("values", record) for record in values]
    if any(record.ndim != 2 or record.shape[1:] != records[0].shape[1:] for record in records):
        return values
    rows = max(map(len, records))
    return [np.pad(r, ((0, rows - len(r)), (0, 0)), constant_values=np.nan) for r in records]
