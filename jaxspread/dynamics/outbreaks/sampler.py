"""Costs of outbreaks and their gradients, on NumPy arrays, for `ExpectedCost` and its search."""

import copy
import math
from collections.abc import Collection
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from jaxspread._checks import checked, one_of, per_item, whole
from jaxspread._keys import seed_of
from jaxspread.dynamics import arguments
from jaxspread.dynamics.compartments import Compartments, Front, Model, as_model
from jaxspread.dynamics.outbreaks import contacts, passage, percolation, tables
from jaxspread.dynamics.outbreaks.launch import NO_HISTORY, NO_SUMS, Launcher, Threads
from jaxspread.dynamics.outbreaks.records import Batch, Price, Setting, SiteTable, Sums
from jaxspread.dynamics.progress import Report
from jaxspread.network import Network
from jaxspread.network.labels import per_node

WANTS = ("rates", "cost", "nodes", "edges", "sites", "reached")


class EdgeSites(NamedTuple):
    """Things to buy, each of which slows or cuts a set of edges.

    Attributes:
        effect: a sparse ``(edges, sites)`` matrix. Buying a site takes this share, from 0 to 1,
            off the rate of an edge.
        home: for each node, the site that stops outbreaks from starting there, or -1. A known
            source starts all the same.
    """

    effect: sp.sparray
    home: np.ndarray | None = None


class Sample(NamedTuple):
    """What a range of runs gave. Whatever was not wanted is None.

    Derivatives and gains are of `value`. A gain is what closing or buying one thing for certain
    would save. If that already has probability ``p``, the derivative in it is ``-gain / (1 - p)``.

    Attributes:
        cost, cases: ``(runs,)``, the cost and the number of infections of each run.
        value, error: the mean cost, or that of the worst share; and its standard error.
        log_beta, log_delta, log_background: derivatives in the logarithms of the rates, in the
            shapes that the network has. With draws, in a factor common to all of them.
        cost_gradient: the derivative in each node's cost.
        node_gain, edge_gain, site_gain: the gains.
        reached: the share of runs, and of its people, in which each node was ever infected.
    """

    cost: np.ndarray
    cases: np.ndarray
    value: float
    error: float
    log_beta: np.ndarray | None = None
    log_delta: np.ndarray | None = None
    log_background: np.ndarray | None = None
    cost_gradient: np.ndarray | None = None
    node_gain: np.ndarray | None = None
    edge_gain: np.ndarray | None = None
    site_gain: np.ndarray | None = None
    reached: np.ndarray | None = None


class Sampler:
    """Draws numbered outbreaks on one network. A run depends only on the key and its number.

    Args:
        net: the network. Its rates must not be traced.
        cost, outbreak, model, until, per, sources, discount_rate, worst_share: as `ExpectedCost`.
        immune, exposed: the shares of each node that start immune, and latent.
        known: whether each node starts its outbreaks even when closed. By default those do that
            are certain to, and all sources in populations under ``sources="each"``.
        sites: what `sample` can buy, beside closing nodes.
        key: a seed, or a JAX random key.
        launcher: where the runs are done; by default on all cores of the host.

    >>> net = Network([0, 1], [1, 2], beta=4.0, delta=1.0)
    >>> found = Sampler(net, 1.0, [1, 0, 0]).sample(range(100_000), want=["nodes"])
    >>> round(found.value, 1), found.node_gain.round(1)
    (2.4, array([0. , 1.4, 0.6]))
    """

    def __init__(
        self,
        net: Network,
        cost: ArrayLike,
        outbreak: ArrayLike,
        model: str | Model = "sir",
        *,
        until: float = math.inf,
        per: str = "case",
        sources: str = "one",
        discount_rate: float = 0.0,
        worst_share: float = 1.0,
        immune: ArrayLike = 0.0,
        exposed: ArrayLike = 0.0,
        known: ArrayLike | None = None,
        sites: EdgeSites | None = None,
        key: object = 0,
        launcher: Launcher | None = None,
    ) -> None:
        self.net, self.model = net, as_model(model)
        self.worst_share = float(checked("worst_share", worst_share, 0, 1, open_low=True))
        self._launcher = launcher or Threads()
        self._layout = tables.layout(net.graph)
        self._key = seed_of(key)
        per_time = one_of("per", per, ("case", "time")) == "time"
        arguments.check_model(net, self.model)
        arguments.check_ending(net, self.model, until, discount_rate, per_time)

        people = arguments.people(net)
        begin = arguments.beginning(net, self.model, outbreak, sources, immune, exposed, "outbreak")
        self.known = np.broadcast_to(
            np.asarray(begin.known if known is None else known, bool), net.n
        )
        self._start = tables.sources(
            begin.initial, begin.one, people, begin.immune, begin.exposed, self.known
        )

        timed = until < math.inf or discount_rate > 0
        until = arguments.last_time(until, discount_rate)
        last = until * tables.ROUNDING if isinstance(self.model, Front) else until
        prices = tables.plain(per_node("cost", cost, net))
        self._price = Price(prices, per_time, float(discount_rate), float(last), float(until))
        self._kernel = _kernel_for(net, self.model, timed)
        self._cuts = tables.NO_CUTS if sites is None else _cuts(sites, self._layout, net.n)
        self._sites = 0 if sites is None else sites.effect.shape[1]
        self._rates = tables.RateDraws.of(net)
        self._pose()

    @property
    def exact_gains(self) -> bool:
        """Whether gains are unbiased. If not, they only rank; derivatives in rates always are."""
        return self._kernel is not contacts

    def with_rates(
        self,
        beta: ArrayLike | None = None,
        delta: ArrayLike | None = None,
        background: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> "Sampler":
        """A sampler of the same runs under other rates. It costs one pass over them.

        Args:
            beta, delta, background: each in the shape that the network has, or with a leading axis
                of draws, of which each run takes one. Those left out stay as they are.
            weights: how likely each draw is; by default as before, or equally so.

        Returns:
            A new sampler, which shares this one's scratch space.
        """
        net, other = self.net, copy.copy(self)
        given = zip(tables.RateDraws._fields, (beta, delta, background), self._rates, strict=True)
        rates = [
            old if new is None else _with_draws(name, new, getattr(net, name))
            for name, new, old in given
        ]
        counts = {len(rate) for rate in rates if rate is not None} - {1}
        if len(counts) > 1:
            raise ValueError(f"The rates have {sorted(counts)} draws: give each the same number.")
        draws = max(counts, default=1)
        if weights is not None or draws != len(self._start.draws):
            chance = checked("weights", 1.0 if weights is None else weights)
            summed = np.cumsum(per_item("weights", chance, draws, "draw"))
            if not summed[-1]:
                raise ValueError(
                    "The weights of the draws are all zero: give one a positive weight."
                )
            other._start = self._start._replace(draws=summed / summed[-1])
        other._rates = tables.RateDraws(*rates)  # type: ignore[arg-type]
        other._pose()
        return other

    def thinned(self, edges: ArrayLike, background: ArrayLike | None = None) -> "Sampler":
        """A sampler whose rates are lowered by dropping contacts of this one's runs.

        Its runs stay far closer to these than those of `with_rates` do, and no table is rebuilt.

        Args:
            edges: a factor from 0 to 1 on each edge's rate, in every snapshot and draw.
            background: the same on each node's background.

        Returns:
            A new sampler. Its factors take the place of any earlier ones.
        """
        other, outside = copy.copy(self), tables.NONE
        kept = self._layout.sort(_chances("edges", edges, len(self.net.source)))
        if background is not None:
            outside = _chances("background", background, self.net.n)
        other._cuts = self._cuts._replace(kept=kept, kept_outside=outside)
        other._setting = self._setting._replace(cuts=other._cuts)
        return other

    def sample(
        self,
        runs: range | int,
        closed: ArrayLike | None = None,
        bought: ArrayLike | None = None,
        *,
        want: Collection[str] = (),
        weights: ArrayLike | None = None,
        rough: bool = False,
        thin: float = math.inf,
        report: Report | None = None,
    ) -> Sample:
        """Draw runs.

        Args:
            runs: their numbers, as a range with step 1; or how many, from 0.
            closed: the probability that each node, or each of its people, can never be infected.
            bought: the probability that each of the `sites` is bought.
            want: any of ``"rates"`` and ``"cost"`` for derivatives; ``"nodes"``, ``"edges"`` and
                ``"sites"`` for gains; and ``"reached"``.
            weights: a factor on each run's cost in the value, derivatives and gains.
            rough: whether to take derivatives in the rates from dominators even where only the
                score function is unbiased. They are then far less noisy, which suits a descent.
            thin: a subtree of more cases than this is timed again only by a chance that is this
                over its size, and counts for that much more. Gains stay unbiased, and come sooner
                but noisier.
            report: a function that is told the runs done and the runs in all.

        Returns:
            A `Sample`.
        """
        runs = runs if isinstance(runs, range) else range(whole("runs", runs, 1))
        if runs.step != 1 or not runs or runs.start < 0:
            raise ValueError(f"runs must be one or more numbers in a row from 0 up, not {runs}.")
        if not thin >= 1:
            raise ValueError(f"thin must be at least 1, not {thin}.")
        want = {one_of("want", name, WANTS) for name in want}
        setting, count = self._planned(closed, bought, "sites" in want), len(runs)
        if weights is not None and self.worst_share < 1:
            raise ValueError("worst_share sets the weights of the runs itself: leave weights out.")
        weight = (
            np.ones(count) if weights is None else _chances("weights", weights, count, math.inf)
        )

        def draw(names: set[str], weight: np.ndarray, score: np.ndarray, above: float) -> Batch:
            results = np.zeros(count), np.zeros(count, np.int64), np.zeros(1, np.int64)
            sums = self._sums(setting, names, len(score) > 0)
            batch = Batch(runs.start, weight, score, above, float(thin), *results, sums, NO_HISTORY)
            kernel = passage if self._kernel is percolation and "sites" in names else self._kernel
            return self._launcher.run(kernel, setting, batch, report)

        # The worst share and the score function need every run's cost before any gradient.
        scored = "rates" in want and self._scored and not rough
        twice = scored or weights is not None or self.worst_share < 1
        first = draw(want & {"reached"} if twice else want, np.ones(count), tables.NONE, -math.inf)
        terms, above = first.cost * weight, -math.inf
        if self.worst_share < 1:
            weight, above = _tail(first.cost, self.worst_share)
            terms = above + np.maximum(first.cost - above, 0) / self.worst_share
        value, error = _mean(terms)
        sums, score = first.sums, tables.NONE
        if twice and want - {"reached"}:
            if scored:  # Each run is compared with the mean of the others, which adds no bias.
                score = (terms - value) * count / max(count - 1, 1)
                if count == 1:
                    raise ValueError("The gradient of this model needs at least 2 runs.")
            second = draw(want - {"reached"}, weight, score, above)
            sums = second.sums._replace(reached=sums.reached)
        found = self._read(setting, sums, want, count)
        return Sample(first.cost, first.cases, value, error, **found)

    @property
    def _scored(self) -> bool:
        """Whether derivatives in the rates need the score function."""
        model = self.model
        sis = isinstance(model, Compartments) and model.plain and not model.removes
        return self._kernel is contacts and not (sis and self.worst_share == 1)

    def _pose(self) -> None:
        parts = self.net, self.model, self._rates, self._start, self._price, self._key
        setting = tables.pose(*parts, queued=self._kernel is contacts)
        self._setting = setting._replace(closed=tables.shares(self.net.closed), cuts=self._cuts)

    def _planned(self, closed: ArrayLike | None, bought: ArrayLike | None, gains: bool) -> Setting:
        setting = self._setting
        if closed is not None:
            chances = _chances("closed", closed, self.net.n)
            chances = np.maximum(chances, setting.closed) if len(setting.closed) else chances
            setting = setting._replace(closed=chances)
        if bought is not None or gains:
            if not self._sites:
                raise ValueError("There are no sites to buy: give the sampler some as sites.")
            chances = _chances("bought", 0.0 if bought is None else bought, self._sites)
            setting = setting._replace(cuts=self._cuts._replace(bought=chances))
        return setting

    def _sums(self, setting: Setting, want: set[str], scored: bool) -> Sums:
        n, shapes = self.net.n, {}
        sizes = {"cost": n, "nodes": n, "reached": n, "sites": self._sites}
        for name, size in (sizes | {"edges": len(self.net.source)}).items():
            if name in want:
                shapes[name] = 1, size
        if "rates" in want:
            # A spare column marks the derivatives as wanted even on a network with no edges.
            shapes["beta"] = setting.beta.rate.shape[1], len(self.net.source) + 1
            shapes["delta"] = self._rates.delta.shape[1:]
            shapes["background"] = setting.background.rate.shape[1:]
        if scored:
            shapes["exposure"] = math.prod(setting.beta.rate.shape[:2]), n
        return NO_SUMS._replace(**{name: np.zeros((1, *shape)) for name, shape in shapes.items()})

    def _read(
        self, setting: Setting, sums: Sums, want: set[str], runs: int
    ) -> dict[str, np.ndarray]:
        """The means over the runs, by their names in `Sample`."""
        net, order = self.net, self._layout
        names = {"cost": "cost_gradient", "nodes": "node_gain", "edges": "edge_gain"}
        names |= {"sites": "site_gain", "reached": "reached"}
        found = {names[name]: getattr(sums, name)[0, 0] / runs for name in want - {"rates"}}
        if "edges" in want:
            found["edge_gain"] = order.unsort(found["edge_gain"])
        if "reached" in want and net.population is not None:
            found["reached"] /= net.population
        if "rates" not in want:
            return found
        beta = sums.beta[0, :, :-1]
        if sums.exposure.size:  # Contacts made, less each edge's share of those expected.
            total = setting.inside.total.rate
            time = sums.exposure.reshape(total.shape) / np.where(total > 0, total, 1)
            weights = tables.contact_weights(order, net.population)
            for rate, spent in zip(setting.beta.rate, time, strict=True):
                beta = beta - rate * weights * spent[:, order.source]
        found["log_beta"] = order.unsort(beta).reshape(net.beta.shape) / runs
        found["log_delta"] = sums.delta.reshape(net.delta.shape) / runs
        if net.background is not None:
            outside = sums.background if sums.background.size else np.zeros(net.background.shape)
            found["log_background"] = outside.reshape(net.background.shape) / runs
        return found


def _kernel_for(net: Network, model: Model, timed: bool) -> ModuleType:
    """The fastest kernel that is exact for this model."""
    if isinstance(model, Front):
        return passage
    if model.reinfects or net.temporal or net.population is not None or net.background is not None:
        return contacts
    return passage if timed else percolation


def _cuts(sites: EdgeSites, order: tables.SortedEdges, n: int) -> SiteTable:
    effect = sp.csr_array(sites.effect)
    if effect.shape[0] != len(order.source):
        raise ValueError(f"effect has {effect.shape[0]} rows, but needs one for each edge.")
    effect = effect if order.order is None else effect[order.order]
    effect.sum_duplicates()
    home = (
        np.zeros(0) if sites.home is None else checked("home", sites.home, -1, effect.shape[1] - 1)
    )
    home = home if sites.home is None else per_item("home", home, n, "node")
    parts = effect.indptr, effect.indices, 1 - checked("effect", effect.data, 0, 1), home
    return SiteTable(*map(tables.plain, parts, ("u4", "u4", "f4", "i4")), *[tables.NONE] * 3)


def _chances(name: str, values: ArrayLike, size: int, most: float = 1.0) -> np.ndarray:
    """`checked` and `per_item`, but quick where all is well, since a search calls it often."""
    array = np.asarray(values, float)
    if array.shape != (size,) or not 0 <= array.min(initial=0) <= array.max(initial=0) <= min(
        most, 1e300
    ):
        array = per_item(name, checked(name, values, 0, most), size, "item")
    return tables.plain(array)


def _with_draws(name: str, values: ArrayLike, like: np.ndarray | None) -> np.ndarray:
    """Rates as ``(draws or 1, rows, items)``. An array of float32 is not copied."""
    if like is None:
        raise ValueError(f"The network has no {name} to replace: give it one first.")
    rate = np.asarray(values)
    rate = np.broadcast_to(rate, like.shape) if rate.ndim == 0 else rate
    if like.shape not in (rate.shape, rate.shape[1:]):
        raise ValueError(
            f"{name} has shape {rate.shape}, but needs {like.shape}, or draws of that shape."
        )
    if rate.size and not 0 <= rate.min() <= rate.max() < math.inf:
        checked(name, rate)
    return rate.reshape(1 if rate.shape == like.shape else len(rate), *np.atleast_2d(like).shape)


def _tail(cost: np.ndarray, share: float) -> tuple[np.ndarray, float]:
    """Each run's weight in the mean of the worst `share`, and the least cost among those.

    That mean is the least cost plus the mean excess over it, divided by `share` (Rockafellar and
    Uryasev 2000), so only savings above the least cost count.
    """
    level = float(np.quantile(cost, 1 - share, method="inverted_cdf"))
    over, tied = cost > level, cost == level
    left = max(share * len(cost) - over.sum(), 0) / tied.sum()
    return (over + tied * left) / share, level


def _mean(terms: np.ndarray) -> tuple[float, float]:
    """The mean and its standard error, which one run or an infinite cost does not have."""
    mean = float(terms.mean())
    if len(terms) < 2 or not math.isfinite(mean):
        return mean, math.nan
    return mean, float(terms.std(ddof=1)) / math.sqrt(len(terms))
