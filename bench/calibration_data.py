"""The real records, and the synthetic ones, that calibration is measured on."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxspread as js
from jaxspread.learning import mixing_shares


def measles(folder: Path) -> tuple[js.Network, js.Observations, np.ndarray]:
    """Districts with the weights of `hhh4`, their weekly cases, and which edges cross a border."""
    districts = pd.read_csv(folder / "districts.csv", dtype={"district": str}, index_col=0)
    labels, people = list(districts.index), districts["POPULATION"].to_numpy(float)
    hops = pd.read_csv(folder / "neighbourhood_order.csv", dtype={"district": str}, index_col=0)
    source, target = np.nonzero(hops.loc[labels, labels].to_numpy() <= 1)
    net = js.Network(source, target, people[source] / people[target], 1.0, None, labels, people)
    cases = pd.read_csv(folder / "counts.csv")[labels]
    return net, js.Observations(cases, "counts"), (source != target).astype(int)


def chickenpox(folder: Path) -> tuple[js.Network, js.Observations, np.ndarray]:
    """The same for the counties of Hungary, whose populations are not given."""
    cases = pd.read_csv(folder / "hungary_chickenpox.csv", index_col=0)
    edges = pd.read_csv(folder / "hungary_county_edges.csv")
    source, target = (cases.columns.get_indexer(edges[end]) for end in ("name_1", "name_2"))
    net = js.Network(source, target, 1.0, 1.0, labels=cases.columns)
    return net, js.Observations(cases, "counts"), (source != target).astype(int)


def england(folder: Path) -> tuple[js.Network, js.Observations, np.ndarray]:
    """The same for daily cases in the 129 regions whose movements are given, as mixing shares."""
    cases = pd.read_csv(folder / "england_labels.csv", index_col=0).T
    flows = pd.read_csv(folder / "EN_2020-03-13.csv", header=None)
    labels = pd.Index(flows[0].unique())
    source, target = (labels.get_indexer(flows[end]) for end in (0, 1))
    net = mixing_shares(js.Network(source, target, flows[2].to_numpy(), 1 / 3, labels=labels))
    return net, js.Observations(cases[labels], "counts"), (source != target).astype(int)


def airports(folder: Path, count: int = 100) -> js.Network:
    """The busiest airports, with rates proportional to flights and a spectral radius of 0.7."""
    routes = pd.read_csv(folder / "flights-airport.csv")
    traffic = pd.concat(routes.groupby(end)["count"].sum() for end in ("origin", "destination"))
    labels = traffic.groupby(level=0).sum().nlargest(count).index
    source, target = (labels.get_indexer(routes[end]) for end in ("origin", "destination"))
    kept = (source >= 0) & (target >= 0)
    net = js.Network(source[kept], target[kept], routes["count"][kept], 0.5, labels=labels)
    return net.replace(beta=net.beta * 0.7 / radius(net.replace(delta=1.0)))


def radius(net: js.Network) -> float:
    """Han et al.'s ρ(M), from a dense matrix."""
    matrix = np.diag(1 - np.asarray(net.delta))
    np.add.at(matrix, (net.target, net.source), np.asarray(net.beta))
    return float(np.linalg.eigvals(matrix).real.max())


def ring(n: int, degree: int, random: np.random.Generator, total: float = 0.6) -> js.Network:
    """A cycle with random further edges into each node, whose rates sum to about `total`."""
    offsets = np.array([[1, *(2 + random.choice(n - 2, degree - 1, False))] for _ in range(n)])
    target = np.repeat(np.arange(n), degree)
    beta = total / degree * random.uniform(0.5, 1.5, n * degree)
    return js.Network((target + offsets.ravel()) % n, target, beta, random.uniform(0.25, 0.45, n))


def product_step(net: js.Network, x: np.ndarray, beta: np.ndarray, step: float) -> np.ndarray:
    escape = np.ones(net.n)
    np.multiply.at(escape, net.target, 1 - step * beta * x[net.source])
    return (1 - x) * (1 - escape) + (1 - step * net.delta) * x


def record(
    net: js.Network,
    initial: np.ndarray,
    rows: int,
    random: np.random.Generator | None = None,
    step: float = 1.0,
) -> np.ndarray:
    """Prevalence by the product form; or, given a generator, the states of the stepped chain."""
    values, beta = [np.broadcast_to(initial, net.n).astype(float)], net.rates()[0]
    for row in range(rows - 1):
        x = product_step(net, values[-1], beta[net.snapshot_index(row)], step)
        values.append(x if random is None else 1.0 * (random.random(net.n) < x))
    return np.array(values)


def cases(
    net: js.Network,
    outside: np.ndarray,
    random: np.random.Generator,
    overdispersion: float = 0.0,
    reporting: float = 1.0,
    immune: bool = False,
    first: float | np.ndarray = 10.0,
) -> np.ndarray:
    """Counts by the model of `calibrate`. `outside` is each step's background, for all nodes."""
    people, counts = net.population, [np.full(net.n, first, float)]
    x, removed = counts[0] / reporting / people, 0.0
    for background in outside:
        pressure = np.bincount(net.target, net.beta * x[net.source], net.n)
        healthy = np.maximum(1 - x - removed, 0)
        mean = reporting * people * healthy * (pressure + background / people.sum())
        if overdispersion:
            mean = random.gamma(1 / overdispersion, overdispersion * mean)
        counts.append(random.poisson(mean))
        removed = removed + immune * net.delta * x
        x = (1 - net.delta) * x + counts[-1] / reporting / people
    return np.array(counts)


def lockdown(
    random: np.random.Generator, noise: str, drift: float = 0.0, days: int = 70, towns: int = 5
) -> tuple[js.Network, js.Observations, np.ndarray]:
    """Made-up daily counts, the network to fit to them, and the true reproduction number by day.

    It is an SEIR epidemic (latent 3 days, infectious 5) in a ring of towns of two million, recorded
    from its 30th day. R starts at 1.2 to 1.8 and falls to 0.6 to 0.9 on day 30 of the record; its
    logarithm also walks at random by `drift` a day. Weekends report about half as much. The
    overdispersion of 0.05 is either in `noise="transmission"` or in ``"reporting"``.
    """
    people, own, unrecorded = 2e6, np.arange(towns), 30
    source, target = np.r_[own, own, own], np.r_[own, (own + 1) % towns, (own - 1) % towns]
    shares = np.repeat([0.9, 0.05, 0.05], towns)
    day = np.arange(-unrecorded, days)
    numbers = np.where(day < 30, random.uniform(1.2, 1.8), random.uniform(0.6, 0.9))
    numbers = numbers * np.exp((drift * random.normal(size=len(day)) * (day > 0)).cumsum())
    weekday = np.roll([1.25, 1.2, 1.15, 1.1, 1.1, 0.65, 0.55], random.integers(7))
    exposed, infectious = random.uniform(100, 300, towns) * [[0.7], [1.0]]
    susceptible, counts, truth = people - exposed - infectious, [], []
    for today, number in zip(day, numbers, strict=True):
        mean = number / 5 * np.bincount(target, shares * infectious[source]) * susceptible / people
        truth.append(5 * mean.sum() / infectious.sum())
        scatter = random.gamma(20, 0.05, towns)
        new = random.poisson(mean * (scatter if noise == "transmission" else 1))
        shown = new * weekday[today % 7]
        counts.append(
            np.round(shown) if noise == "transmission" else random.poisson(shown * scatter)
        )
        infectious, exposed = 0.8 * infectious + exposed / 3, exposed * 2 / 3 + new
        susceptible = susceptible - new
    net = js.Network(source, target, 0.2 * shares, 0.2, population=people)
    return net, js.Observations(counts[unrecorded:], "counts"), np.array(truth[unrecorded:])
