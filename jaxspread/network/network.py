"""A directed network with spreading and recovery rates."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jaxspread._checks import Floats, as_floats, checked, namespace, scalar, whole
from jaxspread.network import convert
from jaxspread.network.graph import Graph
from jaxspread.network.labels import Labelled, indices, is_pandas, labelled, per_edge, per_node

_REPLACEABLE = (
    "beta",
    "delta",
    "population",
    "positions",
    "interval",
    "periodic",
    "background",
    "background_interval",
    "closed",
)
_UPWARD = ("y", "lat", "latitude", "northing")


class Network(eqx.Module):
    """Edge ``e`` carries infection from ``source[e]`` to ``target[e]`` at rate ``beta[e]``.

    A network is a pytree whose leaves are its rates; its edges are static. Values given from the
    host are kept as float64 NumPy arrays, whatever precision JAX is set to. A Series, DataFrame or
    dict is joined by label; the label of an edge is the pair of its source's and its target's.

    Args:
        source, target: node indices, one pair per edge; or names that are in `labels`. Edges keep
            this order.
        beta: spreading rates; a scalar, ``(edges,)`` or ``(snapshots, edges)``. 0 means absent.
        delta: recovery rates; a scalar, ``(n,)`` or ``(snapshots, n)``.
        n: the number of nodes. By default that of the labels, of `delta`, or the edges' own.
        labels: a distinct name for each node.
        population: people per node. The state of a node is then its infected fraction.
        positions: ``(n, 2)`` coordinates for pictures.
        interval: how long a snapshot lasts. By default one stage, or one step of a rollout.
        periodic: what follows the last snapshot. False: it persists. True: all repeat.
            A number: that many of the last snapshots repeat.
        background: rate of infection from outside; a scalar, ``(n,)`` or ``(rows, n)``.
            Rollouts use it. Risk, the cost of one outbreak, does not.
        background_interval: how long a row of `background` lasts. The rows repeat.
        closed: a mask of the nodes that cannot be infected, and so start no outbreak unless they
            are known sources. A plan sets it where it has cut every rate into a node. Runs use it.

    >>> Network([0, 1], [1, 2], 0.5, {"c": 3, "b": 2, "a": 1}, labels="abc").delta
    array([1., 2., 3.])
    """

    graph: Graph = eqx.field(static=True)
    beta: Floats
    delta: Floats
    population: Floats | None
    positions: Floats | None
    background: Floats | None
    interval: float | None = eqx.field(static=True)
    periodic: bool | int = eqx.field(static=True)
    background_interval: float | None = eqx.field(static=True)
    closed: Floats | None = None

    def __init__(
        self,
        source: Any,
        target: Any,
        beta: Any,
        delta: Any,
        n: int | None = None,
        labels: Iterable[Hashable] | None = None,
        population: Any = None,
        positions: Any = None,
        *,
        interval: float | None = None,
        periodic: bool | int = False,
        background: Any = None,
        background_interval: float | None = None,
        closed: Any = None,
    ) -> None:
        delta = labelled("delta", delta, "node")
        if isinstance(source, Graph):
            self.graph = source
        else:
            target, beta = (_beside(source, column) for column in (target, beta))
            if labels is not None and any(map(_holds_names, (source, target))):
                nodes = Graph([], [], n, labels)
                labels = nodes.labels
                source, target = (
                    _numbered("source", source, nodes),
                    _numbered("target", target, nodes),
                )
            if n is None and labels is None:
                n = _nodes_implied(delta, source, target)
            self.graph = Graph(source, target, n, labels)
        self.beta = per_edge("beta", beta, self.graph, rows="snapshots")
        self.delta = per_node("delta", delta, self.graph, rows="snapshots", check=False)
        if self.beta.ndim == self.delta.ndim == 2 and len(self.beta) != len(self.delta):
            raise ValueError(
                f"beta has {len(self.beta)} snapshots and delta has {len(self.delta)}: "
                "give both the same number, or give one of them no snapshot axis."
            )
        if population is not None:
            population = per_node("population", population, self.graph, open_low=True)
        self.population = population
        self.positions = None if positions is None else _positions(positions, self.graph)
        self.interval = _duration("interval", interval)
        flag = isinstance(periodic, bool | np.bool_)
        self.periodic = bool(periodic) if flag else whole("periodic", periodic, 1)
        if self.cycle > self.snapshots:
            raise ValueError(f"periodic is {periodic}, but there are {self.snapshots} snapshots.")
        if background is not None:
            background = per_node("background", background, self.graph, rows="rows")
            if background.ndim == 2 and background_interval is None:
                raise ValueError("background has rows: give their length as background_interval.")
        self.background = background
        self.background_interval = _duration("background_interval", background_interval)
        if closed is not None:
            closed = per_node("closed", closed, self.graph, 0, 1, missing=0)
        self.closed = closed

    @property
    def source(self) -> np.ndarray:
        return self.graph.source

    @property
    def target(self) -> np.ndarray:
        return self.graph.target

    @property
    def n(self) -> int:
        return self.graph.n

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        return self.graph.labels

    @property
    def snapshots(self) -> int:
        """How many sets of rates there are: 1 for a static network."""
        return max(len(rate) if rate.ndim == 2 else 1 for rate in (self.beta, self.delta))

    @property
    def temporal(self) -> bool:
        return self.snapshots > 1

    @property
    def cycle(self) -> int:
        """How many of the last snapshots repeat for ever."""
        return self.snapshots if self.periodic is True else max(int(self.periodic), 1)

    def snapshot_index(self, k: Any) -> Any:
        """The snapshot in force during the `k`-th interval, for any integer array `k`.

        Args:
            k: intervals, counted from 0.

        Returns:
            Indices of snapshots, in the shape of `k`.

        >>> Network([0], [1], [[1.0], [2.0]], 0.1, periodic=True).snapshot_index(np.arange(4))
        array([0, 1, 0, 1])
        """
        first = self.snapshots - self.cycle
        return k - (k >= first) * ((k - first) // self.cycle) * self.cycle

    def rates(self) -> tuple[Floats, Floats]:
        """`beta` and `delta`, each with a leading snapshot axis.

        Returns:
            Arrays of shape ``(snapshots, edges)`` and ``(snapshots, n)``.

        >>> Network([0], [1], 0.5, 0.1).rates()
        (array([[0.5]]), array([[0.1, 0.1]]))
        """
        xp = namespace(self.beta, self.delta)
        return (
            xp.broadcast_to(self.beta, (self.snapshots, len(self.source))),
            xp.broadcast_to(self.delta, (self.snapshots, self.n)),
        )

    def replace(self, **changes: Any) -> "Network":
        """A network on the same edges with other rates, or other optional arguments.

        Args:
            changes: any argument of `Network` but `source`, `target`, `n` and `labels`.

        Returns:
            The new network. It shares compiled code with this one.

        >>> Network([0], [1], 0.5, 0.1, labels="ab").replace(beta={("a", "b"): 2}).beta
        array([2.])
        """
        if unknown := sorted(set(changes) - set(_REPLACEABLE)):
            raise ValueError(f"replace takes {', '.join(_REPLACEABLE)}; not {unknown[0]}.")
        return Network(self.graph, None, **(self._fields() | changes))

    def average(self) -> "Network":
        """The static network whose rates are the means over the snapshots.

        Returns:
            A network with one snapshot.

        >>> Network([0], [1], [[1.0], [2.0]], 0.1).average().beta
        array([1.5])
        """
        beta, delta = self.rates()
        return self.replace(beta=beta.mean(0), delta=delta.mean(0), interval=None, periodic=False)

    @classmethod
    def from_networkx(cls, graph: Any, beta: Any = None, delta: Any = None) -> "Network":
        """Read a networkx graph; an undirected edge spreads both ways.

        Args:
            graph: its nodes become the labels.
            beta: by default the edge attribute ``beta``, or else ``weight``. A string names another
                attribute, a number fills in what is missing, and a dict or Series gives every rate.
            delta: likewise for the node attribute ``delta``.

        Returns:
            The network, with the node attributes ``population``, ``pos`` and ``background``.

        >>> import networkx as nx
        >>> Network.from_networkx(nx.path_graph(3), beta=0.5, delta=0.1)
        Network(3 nodes, 4 edges)
        """
        return cls(**convert.from_networkx(graph, beta, delta))

    @classmethod
    def from_scipy(
        cls, matrix: Any, delta: Any = 0.0, labels: Iterable[Hashable] | None = None
    ) -> "Network":
        """Read a square matrix whose entry ``[i, j]`` is the rate from node i to node j.

        Args:
            matrix: sparse, dense, or a DataFrame, whose rows and columns are joined by label.
            delta: recovery rates. Nodes do not recover unless it is given.
            labels: a name for each node. By default those of a DataFrame.

        Returns:
            A network with an edge for each entry that is stored.

        >>> Network.from_scipy(np.array([[0, 0.5], [0, 0]]), delta=0.1).target.tolist()
        [1]
        """
        return cls(**convert.from_scipy(matrix, labels), delta=delta)

    def to_networkx(self) -> Any:
        """A ``DiGraph`` that `from_networkx` reads back; a ``MultiDiGraph`` if edges repeat.

        Returns:
            A graph whose nodes are the labels, with the rates as attributes.

        >>> list(Network([0], [1], 0.5, 0.1, labels="ab").to_networkx().edges(data="beta"))
        [('a', 'b', 0.5)]
        """
        return convert.to_networkx(self.graph, self._fields())

    def to_scipy(self) -> Any:
        """The sparse matrix whose entry ``[i, j]`` is the rate from node i to node j.

        Returns:
            A ``csr_array``, in which repeated edges are summed.

        >>> Network([0], [1], 0.5, 0.1).to_scipy().toarray().tolist()
        [[0.0, 0.5], [0.0, 0.0]]
        """
        if self.temporal:
            raise ValueError(
                "A matrix holds one snapshot: use net.average() or net.replace(beta=net.beta[k]) "
                "first."
            )
        return convert.to_scipy(self.graph, self.beta)

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _REPLACEABLE}

    def __repr__(self) -> str:
        parts = [f"{self.n:,} nodes", f"{len(self.source):,} edges"]
        if getattr(self.beta, "ndim", 0) == 2 or getattr(self.delta, "ndim", 0) == 2:
            parts.append(f"{self.snapshots:,} snapshots")
        parts += [name for name in ("population", "background") if getattr(self, name) is not None]
        return f"Network({', '.join(parts)})"


def _beside(source: Any, column: Any) -> Any:
    """A Series as an array in the order of `source`, if both are columns of one edge table."""
    if not (is_pandas(source, "Series") and is_pandas(column, "Series")):
        return column
    if source.index.equals(column.index):
        return column.to_numpy()
    if (
        source.index.is_unique
        and len(column) == len(source) == source.index.isin(column.index).sum()
    ):
        return column.reindex(source.index).to_numpy()
    return column


def _holds_names(ends: Any) -> bool:
    listed = isinstance(ends, list | tuple) or np.ndim(ends) == 1
    return listed and isinstance(next(iter(ends), None), str | tuple)


def _numbered(name: str, ends: Iterable[Hashable], nodes: Graph) -> np.ndarray:
    return np.array([indices(name, label, nodes, "node")[0] for label in ends], int)


def _nodes_implied(delta: Floats | Labelled, source: Any, target: Any) -> int | None:
    """The length of `delta`, so that nodes with no edge are kept, unless the edges need more."""
    shape = np.shape(delta.values if isinstance(delta, Labelled) else delta)
    if not shape:
        return None
    return max(shape[-1], Graph(source, target, None).n if len(source) else 0)


def _positions(value: Any, graph: Graph) -> Floats:
    if is_pandas(value, "DataFrame") and value.shape[1] == 2:
        across, up = (value.iloc[:, k] for k in range(2))
        if str(across.name).lower() in _UPWARD:
            across, up = up, across
        columns = [per_node("positions", column, graph, -np.inf) for column in (across, up)]
        value = np.stack(columns, axis=1)
    elif isinstance(value, Mapping):
        value = per_node("positions", value, graph, -np.inf, rows="2").T
    positions = as_floats("positions", value)
    if positions.shape != (graph.n, 2):
        raise ValueError(f"positions has shape {positions.shape}, but needs ({graph.n}, 2).")
    return checked("positions", positions, -np.inf)


def _duration(name: str, value: float | None) -> float | None:
    return None if value is None else float(scalar(name, value, open_low=True))
