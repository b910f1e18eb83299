"""What is in force during each step of a record, and of the rows after it.

Step ``k`` leads from row ``k`` to row ``k + 1``, and gives that row's cases.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxspread._checks import Floats
from jaxspread.learning.observations import Observations, outside_rates
from jaxspread.learning.settings import Settings
from jaxspread.network import Network

WEEK = 7


class Forcing(NamedTuple):
    """One entry for each step.

    Attributes:
        mixture: which mixture of snapshots holds.
        covariates: the terms of a fitted background.
        outside: the network's own background.
        terms: those of log transmission, ``(nodes or 1, terms)``: changes, season, covariates.
        weekday: the number of the row that the step leads to, modulo 7.
    """

    mixture: Floats
    covariates: Floats
    outside: Floats
    terms: Floats
    weekday: Floats


class Mixtures(NamedTuple):
    """Sparse time averages: mixture ``row`` holds ``weight`` of ``snapshot``.

    ``pieces`` counts the entries of each mixture.
    """

    row: np.ndarray
    snapshot: np.ndarray
    weight: np.ndarray
    pieces: np.ndarray

    def of(self, rates: Floats) -> Floats:
        if len(rates) == 1:
            return rates
        parts = self.weight[:, None] * rates[self.snapshot]
        return jax.ops.segment_sum(parts, self.row, len(self.pieces))


def in_force(table: Floats, clock: Forcing) -> Floats:
    return table[0] if len(table) == 1 else table[clock.mixture]


def clock_of(
    net: Network, obs: Observations, settings: Settings, steps: np.ndarray, known: int | None = None
) -> tuple[Mixtures, Forcing]:
    """What is in force during consecutive `steps`, counted from the first row.

    If only the first `known` rows may be used, the trend, the covariates and the snapshots of a
    network that does not repeat stay as they were at the last of them.
    """
    mixtures, index = mixtures_of(net, obs.step, steps)
    if known is not None and net.temporal and not net.periodic:
        mixtures, index = mixtures_of(net, obs.step, np.array([known - 1]))
        index = np.repeat(index, len(steps))
    shared = transmission_terms(settings, steps + 1, known), (steps + 1) % WEEK
    if settings.background is None:
        outside = outside_rates(net, obs, steps)
        return mixtures, Forcing(index, np.zeros((len(steps), 0)), outside, *shared)
    covariates = settings.background.covariates(steps, obs.rows, known)
    return mixtures, Forcing(index, covariates, np.zeros((len(steps), 1)), *shared)


def transmission_terms(
    settings: Settings, rows: np.ndarray, known: int | None = None
) -> np.ndarray:
    """The terms of log transmission for the cases of `rows`: ``(rows, nodes or 1, terms)``."""
    columns = [(rows >= change)[:, None] for change in settings.changes]
    if settings.season is not None:
        for harmonic in range(1, settings.harmonics + 1):
            angle = 2 * np.pi * harmonic * rows[:, None] / settings.season
            columns += [np.sin(angle), np.cos(angle)]
    for covariate in settings.covariates:
        held = covariate[np.minimum(rows, (known or len(covariate)) - 1)]
        columns.append(held - covariate[0].mean())
    if not columns:
        return np.zeros((len(rows), 1, 0))
    return np.stack(np.broadcast_arrays(*columns), -1).astype(float)


def mixtures_of(net: Network, step: float, steps: np.ndarray) -> tuple[Mixtures, np.ndarray]:
    """The distinct mixtures of snapshots that consecutive `steps` span, and each step's own."""
    length = step / net.interval if net.temporal and net.interval is not None else 1.0
    edges = np.round(np.append(steps, steps[-1] + 1) * length, 9)
    cuts = np.union1d(edges, np.arange(np.ceil(edges[0]), edges[-1]))
    snapshot = net.snapshot_index(cuts[:-1].astype(int))
    if len(cuts) == len(edges):
        used, index = np.unique(snapshot, return_inverse=True)
        ones = np.ones(len(used))
        return Mixtures(np.arange(len(used)), used, ones, ones), index
    row = np.searchsorted(edges, cuts[:-1], side="right") - 1
    return Mixtures(row, snapshot, np.diff(cuts) / length, np.bincount(row)), np.arange(len(steps))
