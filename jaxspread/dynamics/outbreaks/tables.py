"""From a network and a model to the arrays that the kernels read."""

import math
from typing import NamedTuple

import numpy as np

from jaxspread.dynamics.compartments import Compartments, Front, Model
from jaxspread.dynamics.outbreaks.alias import fill_tables
from jaxspread.dynamics.outbreaks.records import (
    ALIAS,
    Edges,
    Periods,
    Price,
    Seeding,
    Senders,
    Setting,
    SiteTable,
    Track,
)
from jaxspread.dynamics.schedule import CERTAIN, clocks
from jaxspread.network import Network
from jaxspread.network.graph import Graph

NONE = np.zeros(0)
NO_CUTS = SiteTable(*(np.zeros(0, kind) for kind in ("u4", "u4", "f4", "i4", "f8", "f8", "f8")))
_NO_TRACK = Track(np.zeros((1, 1, 0), np.float32), math.inf, 0.0, 0)
_NO_EDGES = Edges(np.zeros(2, np.uint32), np.zeros(0, np.uint32))
_NO_SENDERS = Senders(_NO_EDGES, _NO_TRACK, np.zeros((1, 1, 0), ALIAS))
# Rates are held in 32 bits, so a front that should arrive just on time may be this much late.
ROUNDING = 1 + 2e-7


class SortedEdges(NamedTuple):
    """A graph's edges sorted by source. `order` lists them; it is None if they were in order."""

    edges: Edges
    source: np.ndarray
    order: np.ndarray | None

    def sort(self, values: np.ndarray) -> np.ndarray:
        """The last axis of `values`, from the network's order of edges to the kernels'."""
        return values if self.order is None else values.take(self.order, axis=-1)

    def unsort(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `sort`."""
        if self.order is None:
            return values
        result = np.empty_like(values)
        result[..., self.order] = values
        return result


class RateDraws(NamedTuple):
    """Each is ``(draws or 1, rows, items)``, with edges in the network's order."""

    beta: np.ndarray
    delta: np.ndarray
    background: np.ndarray | None

    @classmethod
    def of(cls, net: Network) -> "RateDraws":
        beta, delta = (np.atleast_2d(rate)[None] for rate in (net.beta, net.delta))
        outside = net.background
        return cls(beta, delta, None if outside is None else np.atleast_2d(outside)[None])


def layout(graph: Graph) -> SortedEdges:
    def build() -> SortedEdges:
        order = np.argsort(graph.source, kind="stable")
        first = np.r_[0, np.cumsum(np.bincount(graph.source, minlength=graph.n))]
        edges = Edges(first.astype(np.uint32), graph.target[order].astype(np.uint32))
        in_order = (np.diff(graph.source) >= 0).all()
        return SortedEdges(edges, graph.source[order], None if in_order else order)

    return graph.cached("outbreaks", build)


def plain(values: np.ndarray, kind: str = "f8") -> np.ndarray:
    """Contiguous and writable, since Numba would compile again for any other kind of array."""
    return np.require(values, kind, ["C", "W", "E"])


def shares(values: np.ndarray | None) -> np.ndarray:
    """Probabilities as kernels take them: empty if all are zero."""
    return NONE if values is None or not values.any() else plain(values)


def sources(
    initial: np.ndarray,
    one: bool,
    population: np.ndarray | None,
    immune: np.ndarray,
    exposed: np.ndarray,
    known: np.ndarray,
) -> Seeding:
    """How runs begin, from the disjoint shares that start infectious, immune and latent."""
    infected = initial + exposed
    nodes = np.flatnonzero(infected)
    weight = infected[nodes]
    if not one:
        with np.errstate(divide="ignore"):
            weight = np.minimum(-np.log1p(-np.minimum(weight, 1)), CERTAIN)
        weight = weight if population is None else weight * population[nodes]
        immune = immune / np.maximum(1 - infected, np.finfo(float).tiny)
    return Seeding(
        one,
        nodes.astype(np.uint32),
        np.r_[0.0, np.cumsum(weight)],
        plain(known[nodes], "?"),
        shares(exposed / np.where(infected > 0, infected, 1)),
        np.zeros(0, np.int64)
        if population is None
        else np.r_[0, np.cumsum(population, dtype="i8")],
        shares(immune),
        np.ones(1),
        np.zeros((0, 3, 0), np.int32),
    )


def pose(
    net: Network,
    model: Model,
    rates: RateDraws,
    start: Seeding,
    price: Price,
    key: int,
    *,
    queued: bool,
    step: float | None = None,
    begin: float = 0.0,
) -> Setting:
    """A setting with nothing closed. `queued` adds the tables that the contacts kernel needs.

    With a `step`, time is counted in steps and each rate becomes the hazard of one step.
    """
    order, (snapshots, seasons) = layout(net.graph), clocks(net, step, begin)
    beta, delta, background = rates
    if step is not None and isinstance(model, Compartments):
        beta, delta = _hazard(step * beta), _hazard(step * model.infectious_shape * delta)
        background = None if background is None else _hazard(step * background)

    def track(rate: np.ndarray) -> Track:
        loop = max(rate.shape[1] - net.cycle, 0)
        return Track(plain(rate, "f4"), float(snapshots.length), float(snapshots.offset), loop)

    along, outside = track(order.sort(beta)), _NO_TRACK
    if background is not None and background.any():
        outside = Track(plain(background, "f4"), float(seasons.length), float(seasons.offset), 0)
    within = beyond = _NO_SENDERS
    if queued:
        people = np.diff(start.people) if len(start.people) else None
        within = _senders(order.edges, along, contact_weights(order, people))
        if outside is not _NO_TRACK:
            everyone = Edges(np.array([0, net.n], np.uint32), np.arange(net.n, dtype=np.uint32))
            beyond = _senders(everyone, outside, np.ones(net.n) if people is None else 1.0 * people)
    return Setting(
        np.uint64(key),
        order.edges,
        along,
        _NO_TRACK if isinstance(model, Front) else track(delta),
        outside,
        within,
        beyond,
        _course(model, step),
        start,
        price,
        NONE,
        NO_CUTS,
    )


def contact_weights(order: SortedEdges, people: np.ndarray | None) -> np.ndarray:
    """How many contacts one infectious person makes along each edge, for each unit of its rate."""
    if people is None:
        return 1.0 * (order.source != order.edges.target)
    return people[order.edges.target] / people[order.source]


def _hazard(chance: np.ndarray | float) -> np.ndarray:
    """The rate of a Poisson process that fires within one step with probability `chance`."""
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-np.minimum(chance, 1.0)), CERTAIN)


def _course(model: Model, step: float | None) -> Periods:
    if isinstance(model, Front):
        return Periods(True, False, model.noise, 0.0, 1.0, 1.0, math.inf)
    latent, immunity = model.latent, model.immunity
    if step is not None and latent:
        latent = float(1 / _hazard(step * model.latent_shape / latent))
    if step is not None and model.wanes:
        immunity = float(1 / _hazard(step / immunity))
    shapes = model.latent_shape, model.infectious_shape
    return Periods(False, step is not None, 0.0, latent, *shapes, immunity)


def _senders(edges: Edges, track: Track, weights: np.ndarray) -> Senders:
    draws, rows, size = track.rate.shape
    total = np.empty((draws, rows, len(edges.first) - 1), np.float32)
    alias = np.empty(track.rate.shape, ALIAS)
    fill_tables(
        edges.first, track.rate, weights, total, alias, np.empty(size), np.empty(size, "u4")
    )
    return Senders(edges, track._replace(rate=total), alias)
