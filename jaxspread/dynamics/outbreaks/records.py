"""What every kernel is given, and where it writes. An empty array stands for none or not wanted."""

from typing import NamedTuple

import numpy as np

# Why a kernel stopped early.
FULL, ENDLESS = 1, 2


class Track(NamedTuple):
    """Rates that may change at even intervals.

    Attributes:
        rate: ``(draws or 1, rows, items)``, in float32.
        interval: how long a row lasts.
        offset: the time that has gone by when a run starts.
        loop: the row that follows the last.
    """

    rate: np.ndarray
    interval: float
    offset: float
    loop: int


class Edges(NamedTuple):
    """Edges sorted by source: those of node ``j`` are ``first[j]:first[j + 1]``."""

    first: np.ndarray
    target: np.ndarray


class Senders(NamedTuple):
    """How often each source makes a contact, and an alias table to pick the edge that it takes."""

    edges: Edges
    total: Track
    alias: np.ndarray


class Periods(NamedTuple):
    """The model, in numbers. With steps, `latent` and `immunity` are 1 over a phase's hazard."""

    front: bool
    stepped: bool
    noise: float
    latent: float
    latent_shape: float
    infectious_shape: float
    immunity: float


class Seeding(NamedTuple):
    """How runs begin.

    Attributes:
        one: whether a run has one source.
        nodes: the nodes at which an outbreak may start.
        summed: for each of them, where its stretch of a line begins; then the line's end. One
            source is a uniform point on the line, and several are a Poisson process on it.
        known: for each of them, whether it starts an outbreak even if it is closed.
        exposed: for each node, the share of its sources that start latent.
        people: the people of node ``j`` are numbered ``people[j]:people[j + 1]``.
        immune: for each node, the share of those who are not sources that start immune.
        draws: the running sum of the weights of the draws of rates, up to 1.
        given: ``(runs, 3, n)``, the numbers infectious, removed and exposed, in place of sources.
    """

    one: bool
    nodes: np.ndarray
    summed: np.ndarray
    known: np.ndarray
    exposed: np.ndarray
    people: np.ndarray
    immune: np.ndarray
    draws: np.ndarray
    given: np.ndarray


class Price(NamedTuple):
    """What a run costs. Infections end at `until`, and time is paid for up to `paid_until`."""

    cost: np.ndarray
    per_time: bool
    discount_rate: float
    until: float
    paid_until: float


class SiteTable(NamedTuple):
    """Sites that slow sets of edges when they are bought.

    Attributes:
        first, site, factor: buying ``site[k]`` multiplies the rate of edge ``e`` by ``factor[k]``,
            for ``k`` in ``first[e]:first[e + 1]``.
        home: for each node, the site that stops outbreaks from starting there, or -1.
        bought: the probability that each site is bought.
        kept, kept_outside: factors of at most 1 on each edge's rate and each node's background,
            which hold whatever is bought.
    """

    first: np.ndarray
    site: np.ndarray
    factor: np.ndarray
    home: np.ndarray
    bought: np.ndarray
    kept: np.ndarray
    kept_outside: np.ndarray


class Setting(NamedTuple):
    """One network, model and plan. `closed` holds the probability that each node is closed."""

    key: np.uint64
    edges: Edges
    beta: Track
    delta: Track
    background: Track
    inside: Senders
    outside: Senders
    course: Periods
    start: Seeding
    price: Price
    closed: np.ndarray
    cuts: SiteTable


class Sums(NamedTuple):
    """Weighted sums over runs, each ``(lanes, rows, items)``.

    Attributes:
        beta, delta, background: derivatives in the logarithms of the rates.
        exposure: the contacts that each node was expected to make, by draw and row, which the
            score function subtracts from those that it made.
        cost: the derivative in each node's cost.
        nodes, edges, sites: what closing or buying each would save.
        reached: how many of each node's people were infected; not weighted.
    """

    beta: np.ndarray
    delta: np.ndarray
    background: np.ndarray
    exposure: np.ndarray
    cost: np.ndarray
    nodes: np.ndarray
    edges: np.ndarray
    sites: np.ndarray
    reached: np.ndarray


class History(NamedTuple):
    """What `simulate` reports. An event counts towards the first of `times` that is not before it.

    Attributes:
        counts: ``(runs, 3, times + 1)``: infections, onsets and recoveries.
        tally: ``(lanes, times + 1, 2 * n)``: changes in the numbers infectious and ever infected,
            side by side to share a cache line.
        state: ``(runs, 3, n)``: the numbers infectious, removed and exposed at the end.
        log: a row for each infection. Those of run ``i`` are ``log_start[i]:log_start[i + 1]``.
    """

    times: np.ndarray
    counts: np.ndarray
    tally: np.ndarray
    state: np.ndarray
    log: np.ndarray
    log_start: np.ndarray


class Batch(NamedTuple):
    """Runs numbered from `number`, and their results.

    Attributes:
        weight: each run's weight in the sums. A run whose weights are 0 is skipped.
        score: each run's weight on its score function; empty where dominators serve.
        above: only the cost above this level can be saved; minus infinity for the mean.
        thin: the most cases that are always timed again; more are only by chance.
        status: one number, which is `FULL` or `ENDLESS` if the results are void.
    """

    number: int
    weight: np.ndarray
    score: np.ndarray
    above: float
    thin: float
    cost: np.ndarray
    cases: np.ndarray
    status: np.ndarray
    sums: Sums
    history: History


class Work(NamedTuple):
    """Scratch space, with a row for each worker. Every run leaves `marks` zero, as it found it."""

    marks: np.ndarray
    cases: np.ndarray
    links: np.ndarray
    heap: np.ndarray


class Share(NamedTuple):
    """Which of a batch's runs to do now. Run ``i`` belongs to lane ``i % lanes``.

    One worker does a lane's runs, in order, so sums do not depend on the number of workers.
    """

    workers: int
    lanes: int
    first: int
    stop: int


class Size(NamedTuple):
    """What scratch space depends on. One run may meet `room` people, and trace `lines` contacts."""

    nodes: int
    edges: int
    people: int
    cuts: int
    room: int
    lines: int


def record(**fields: str) -> np.dtype:
    """A structured type whose fields are aligned, as a GPU needs."""
    return np.dtype(list(fields.items()), align=True)


ALIAS = record(keep="f4", other="u4")
LOG = record(time="f8", onset="f8", recovery="f8", source="i4", target="i4")
