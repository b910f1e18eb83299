"""A landscape's fuel and weather scenarios, and the rates of spread that follow from them."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxspread.network.fire import edges
from jaxspread.network.fire.behaviour import NO_FUEL, Behaviour, Ground
from jaxspread.network.fire.cell_graph import CellGraph
from jaxspread.network.fire.ellipses import Ellipses, Metric
from jaxspread.network.fire.layers import Floats, Mask
from jaxspread.network.fire.weather import Weather

# The ellipses that choose the edges are a sample of at most this many, or of 16 times: 160 MB.
_MOST_SAMPLED, _FEWEST_TIMES = 4_000_000, 16
_BEARINGS = np.linspace(0, 2 * np.pi, 72, endpoint=False)
_PROBES = 8  # cells on which scenarios are compared


class SeasonRates(NamedTuple):
    """Crossings an hour as ``(scenarios, times, edges)``, and each cell's mean head rate."""

    beta: NDArray[np.floating]
    head: Floats


@dataclasses.dataclass(frozen=True, eq=False)
class Season:
    """All that the rates of a landscape come from.

    Attributes:
        cell_size: width and height in metres.
        hours: how long a fire lasts, so that later weather is left out; None if not known.
    """

    behaviour: Behaviour
    ground: Ground
    cell_size: tuple[float, float]
    weather: Sequence[Weather]
    hours: float | None

    @property
    def burns(self) -> Mask:
        """The grid of cells that have fuel."""
        return (self.ground.fuel != NO_FUEL).reshape(self.ground.shape)

    @property
    def weights(self) -> Floats:
        """The probability of each scenario."""
        weights = np.array([scenario.weight for scenario in self.weather])
        return weights / weights.sum()

    @property
    def interval(self) -> float:
        """How many hours a snapshot lasts: as long as the shortest row."""
        return min((one.interval for one in self.weather if one.hours), default=1.0)

    @property
    def covered(self) -> float:
        """How many hours the longest scenario lasts; 0 if all are steady."""
        return max(scenario.hours or 0 for scenario in self.weather)

    @property
    def times(self) -> Floats:
        """The middle of each snapshot."""
        count = math.ceil(round(min(self.covered, self.hours or math.inf) / self.interval, 9))
        return (np.arange(max(count, 1)) + 0.5) * self.interval

    def ellipses(self, scenario: Weather) -> Iterator[Ellipses]:
        """Each cell's ellipse in each snapshot."""
        return (self.behaviour.ellipses(self.ground, scenario.at(hour)) for hour in self.times)

    def graph(self, exposed: Mask, reach: int) -> CellGraph:
        """The edges that suit all of the weather; see `edges.choose_edges`."""
        times = self.times
        total = len(self.weather) * len(times)
        size = min(total, max(_MOST_SAMPLED // self.ground.fuel.size, _FEWEST_TIMES))
        picked = np.random.default_rng(0).choice(total, 1 if reach == 1 else size, replace=False)
        scenarios, snapshots = np.divmod(picked, len(times))
        sample = [
            Metric.of(self.behaviour.ellipses(self.ground, self.weather[s].at(times[k])))
            for s, k in zip(scenarios, snapshots, strict=True)
        ]
        metric = Metric(*map(np.stack, zip(*sample, strict=True)))
        weights = self.weights[scenarios]
        return edges.choose_edges(self.burns, exposed, metric, weights, self.cell_size, reach)

    def rates(self, graph: CellGraph) -> SeasonRates:
        """The rates on these edges. Those of several scenarios are kept in 32 bits."""
        crossings = edges.Crossings(graph, self.burns, self.cell_size)
        shape = len(self.weather), len(self.times), len(graph.source)
        beta = np.empty(shape, float if len(self.weather) == 1 else np.float32)
        head = np.zeros(graph.n)
        for s, (scenario, weight) in enumerate(zip(self.weather, self.weights, strict=True)):
            for k, ellipses in enumerate(self.ellipses(scenario)):
                beta[s, k] = crossings.rates(Metric.of(ellipses))
                head += weight / shape[1] * ellipses.head
        return SeasonRates(beta, head)

    def mean_head(self) -> Floats:
        """Each cell's head rate over all of the weather, in metres a minute."""
        each = (np.mean([e.head for e in self.ellipses(one)], axis=0) for one in self.weather)
        return np.sum([w * head for w, head in zip(self.weights, each, strict=True)], axis=0)

    def with_fuel(self, cells: Mask, fuel: float) -> "Season":
        """The same season after `cells` that have fuel are changed to another."""
        changed = np.where(cells.ravel() & self.burns.ravel(), fuel, self.ground.fuel)
        return dataclasses.replace(self, ground=self.ground._replace(fuel=changed))

    def reduced(self, count: int) -> "Season":
        """Keep the `count` scenarios that best stand for all, with the weights of those like them.

        This is fast forward selection (Heitsch and Römisch 2003), on the shapes of the fires.
        """
        shapes = self._shapes()
        from scipy.spatial.distance import cdist  # Slow to load, and every command loads this.

        apart, weights = cdist(shapes, shapes), self.weights
        nearest, kept = np.full(len(apart), np.inf), list[int]()
        for _ in range(count):
            left = np.minimum(apart, nearest) @ weights
            left[kept] = np.inf
            kept.append(int(left.argmin()))
            nearest = np.minimum(nearest, apart[kept[-1]])
        shares = np.bincount(apart[kept].argmin(0), weights, count)
        weather = [
            Weather(one.wind, weight=share, name=one.name, **one.dryness)
            for one, share in zip((self.weather[s] for s in kept), shares, strict=True)
            if share > 0
        ]
        return dataclasses.replace(self, weather=weather)

    def _shapes(self) -> Floats:
        """How far each scenario carries a fire in each direction, in a few typical fuels."""
        fuels = np.sort(self.ground.fuel[self.ground.fuel != NO_FUEL])
        typical = fuels[((np.arange(_PROBES) + 0.5) / _PROBES * len(fuels)).astype(int)]
        flat = Ground(typical, np.zeros(_PROBES), np.zeros(_PROBES), (1, _PROBES))
        behaviour = self.behaviour.without_grids()
        east, north = np.sin(_BEARINGS)[:, None], np.cos(_BEARINGS)[:, None]
        shapes = np.zeros((len(self.weather), len(_BEARINGS), _PROBES))
        for shape, scenario in zip(shapes, self.weather, strict=True):
            for hour in self.times:
                metric = Metric.of(behaviour.ellipses(flat, scenario.at(hour).averaged()))
                shape += 1 / metric.hours(east, north)
        return shapes.reshape(len(shapes), -1)
