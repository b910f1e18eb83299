"""What was seen of an outbreak."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxspread._checks import as_floats, is_traced, one_of, scalar
from jaxspread.network import Network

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
    """

    values: np.ndarray
    kind: str
    step: float
    times: tuple[str, ...] | None

    def __init__(
        self,
        values: Any,
        kind: str = "prevalence",
        step: float = 1.0,
        times: Iterable[Any] | None = None,
    ) -> None:
        if not isinstance(values, list | np.ndarray) and is_traced(values):
            raise ValueError("values is traced: build Observations outside jit, vmap and grad.")
        vars(self).update(
            values=as_floats("values", _padded(values)),
            kind=one_of("kind", kind, _RULES),
            step=float(scalar("step", step, open_low=True)),
            times=None if times is None else tuple(map(str, times)),
        )
        if self.values.ndim not in (2, 3) or not self.values.size:
            raise ValueError(
                f"values has shape {self.values.shape}, but needs (rows, nodes) "
                "or (outbreaks, rows, nodes)."
            )
        self._check_entries()
        if self.times is not None and len(self.times) != self.rows:
            raise ValueError(f"times has {len(self.times)} entries for {self.rows} rows.")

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
        return Observations(values, self.kind, self.step, self.times)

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
            f"{np.isnan(self.values).mean():.0%} unseen)"
        )


def check_match(net: Network, obs: Observations) -> None:
    """Refuse observations that cannot belong to the network."""
    if not isinstance(net, Network) or not isinstance(obs, Observations):
        raise ValueError("Pass a Network and then Observations(values, kind=..., step=...).")
    if is_traced(net):
        raise ValueError("The network is traced, but data are fitted outside jit, vmap and grad.")
    if obs.values.shape[-1] != net.n:
        raise ValueError(
            f"The observations have {obs.values.shape[-1]} columns and the network has {net.n} "
            "nodes. Give one row per time and one column per node, NaN for a node never seen."
        )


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
