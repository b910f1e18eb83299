"""Systems whose value is the worst, or the mean, over several networks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.convex.linear_system import LinearSystem
from jaxspread.allocation.convex.perron_system import PerronSystem
from jaxspread.allocation.convex.posynomials import CONSTANT, TINY, PosynomialSystem
from jaxspread.allocation.convex.terms import Terms, TermWeights, assemble
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.network import Network
from jaxspread.risk.recurrence import Recurrence


def single_rows(
    net: Network, recurrence: Recurrence, space: DecisionSpace, shift: float
) -> PosynomialSystem:
    """`incoming_system` with one row per node. Its first terms are the edges, in their order."""
    incoming = net.target, np.arange(len(net.source)), net.rates()[0][0]
    return incoming_system(net, recurrence, space, shift, np.arange(net.n), *incoming)


def incoming_system(
    net: Network,
    recurrence: Recurrence,
    space: DecisionSpace,
    shift: float,
    node: np.ndarray,
    row: np.ndarray,
    edge: np.ndarray,
    beta: np.ndarray,
) -> PosynomialSystem:
    """Growth rate or total risk, with rows that each give all the rates into one `node`.

    State ``1 + i`` is how much node ``i`` is infected. It follows the worst of the node's rows.

    Args:
        row, edge, beta: the entries of the rows. They are the system's first terms.
    """
    rows, own = np.arange(len(node)), 1 + node
    spread, headroom, stay, decay = TermWeights.of(
        recurrence, space, beta, net.rates()[1][0], shift
    )
    batches = [
        Terms(row, 1 + net.source[edge], spread / decay[net.target[edge]], edge),
        Terms(rows, own, (headroom / decay)[node], len(net.source) + node),
        Terms(rows, own, (stay / decay)[node]),
    ]
    if recurrence.growth:
        return assemble(PerronSystem, own, batches, space)
    # This is the transpose of the recurrence, so cost and outbreak change places.
    cost, outbreak = recurrence.node_values(net)
    batches.append(Terms(rows, CONSTANT, (outbreak / decay)[node]))
    batches.append(Terms(len(rows), 1 + np.arange(net.n), cost))
    return assemble(LinearSystem, np.r_[own, 0], batches, space)


def worst_of(parts: list[PosynomialSystem]) -> PosynomialSystem:
    """One system whose value is the largest of the parts'."""
    if len(parts) == 1:
        return parts[0]
    return type(parts[0]).build(*_joined(parts, _interleaved(parts, own_values=False)))


def mean_of(parts: list[PosynomialSystem], weights: np.ndarray | None = None) -> PosynomialSystem:
    """One system whose value is the mean of the parts', by `weights` that are above 0."""
    weights = np.ones(len(parts)) if weights is None else weights
    nonzero = [part for part in parts if len(part.row)]
    shares = weights[[len(part.row) > 0 for part in parts]] / weights.sum()
    if len(parts) == 1 or not nonzero:
        return parts[0]
    radii = isinstance(parts[0], PerronSystem)
    if radii:
        ends = 1 + np.cumsum([part.states for part in nonzero])
        numbers = np.split(np.arange(1, ends[-1]), ends[:-1] - 1)
    else:
        numbers = _interleaved(nonzero, own_values=True)
    owner, row, column, weight, effect = _joined(nonzero, numbers)
    count = len(nonzero)
    fields = (
        np.r_[0, owner],
        np.r_[np.zeros(count, int), 1 + row],
        np.r_[[number[0] for number in numbers], column],
        np.r_[shares, weight],
        sp.vstack([sp.csr_array((count, effect.shape[1])), effect], format="csr"),
    )
    if not radii:
        return LinearSystem.build(*fields)
    states = int(ends[-1])
    return MeanRadius(states, *fields, np.arange(len(fields[1])), np.arange(states), tuple(nonzero))


def _interleaved(parts: list[PosynomialSystem], own_values: bool) -> list[np.ndarray]:
    """New numbers for each part's states, which keep those of one step and node together."""
    origin = np.concatenate([part.state_origin for part in parts])
    number = np.argsort(np.argsort(origin, kind="stable"))
    number = number + 1 if own_values else np.maximum(number + 1 - len(parts), 0)
    return np.split(number, np.cumsum([part.states for part in parts])[:-1])


def _joined(parts: list[PosynomialSystem], numbers: list[np.ndarray]) -> tuple:
    """The fields of all parts, side by side."""
    firsts = np.cumsum([0] + [len(part.owner) for part in parts])
    fields = [
        (
            number[part.owner],
            first + part.row,
            np.where(part.column == CONSTANT, CONSTANT, number[part.column]),
            part.weight,
        )
        for part, number, first in zip(parts, numbers, firsts, strict=False)
    ]
    effect = sp.vstack([part.effect for part in parts], format="csr")
    return *map(np.concatenate, zip(*fields, strict=True)), effect


@dataclass(frozen=True, eq=False)
class MeanRadius(PosynomialSystem):
    """The mean of several spectral radii. The first row reads each part's own value."""

    parts: tuple[PosynomialSystem, ...]

    @cached_property
    def _terms(self) -> np.ndarray:
        """Where the terms of each part begin."""
        return np.cumsum([len(self.parts)] + [len(part.row) for part in self.parts[:-1]])

    @property
    def _values(self) -> np.ndarray:
        """The first state of each part, which is its value."""
        return self.column[: len(self.parts)]

    @property
    def free(self) -> np.ndarray:
        return np.concatenate([[True], *(part.free for part in self.parts)])

    @property
    def has_ties(self) -> bool:
        return any(part.has_ties for part in self.parts)

    def exponents(self) -> sp.csr_array:
        terms = np.arange(len(self.parts), len(self.row))
        value = self._values[np.searchsorted(self._terms, terms, "right") - 1]
        shape = len(self.row), self.states
        return super().exponents() - sp.csr_array((np.ones(len(terms)), (terms, value)), shape)

    def value(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        values, logs = zip(*(part.value(x) for part in self.parts), strict=True)
        mean = float(self.weight[: len(values)] @ values)
        return mean, np.concatenate([[np.log(mean)], *logs])

    def tangent(self, x: np.ndarray, y: np.ndarray, softness: float = 0.0) -> np.ndarray:
        terms = y[self._values] + self.log_weight[: len(self.parts)]
        shares = np.exp(terms - np.logaddexp.reduce(terms))
        each = zip(self.parts, shares, np.split(y, self._values)[1:], strict=True)
        multipliers = [share * part.tangent(x, logs, softness) for part, share, logs in each]
        return np.concatenate([shares, *multipliers])

    def balance(self, multipliers: np.ndarray) -> tuple[np.ndarray, float]:
        shares, *parts = np.split(np.maximum(multipliers, TINY), self._terms)
        shares = shares / shares.sum()
        each = [part.balance(own) for part, own in zip(self.parts, parts, strict=True)]
        parts = [share * own for share, (own, _) in zip(shares, each, strict=True)]
        return np.concatenate([shares, *parts]), float(shares @ [left for _, left in each])
