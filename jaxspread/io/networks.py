"""Networks from edge lists, matrices and graph files."""

from typing import Any, NamedTuple

import numpy as np

from jaxspread._checks import one_of, scalar
from jaxspread.io.columns import Columns, labels_of, positions_in
from jaxspread.io.graphs import graph_reader
from jaxspread.io.links import Links, table_links, with_time_sets
from jaxspread.io.messages import FileError, NoRates, count, note, quote
from jaxspread.io.nodes import node_arguments, place_nodes
from jaxspread.io.source import PathLike, read_source
from jaxspread.io.spells import check_rates, snapshot_rates
from jaxspread.io.table import Format
from jaxspread.network import Network
from jaxspread.network.landscape import MAX_RATES


class NetworkFiles(NamedTuple):
    """A network, with whatever else its files say about its nodes and edges."""

    network: Network
    nodes: Columns | None
    edges: Columns | None


def read_network(
    path: PathLike,
    nodes: PathLike | None = None,
    beta: float | str | None = None,
    delta: float | str | None = None,
    **options: Any,
) -> Network:
    """Read an edge list, a matrix, or a graph file from networkx, igraph, Gephi and the like.

    Labels are strings, as typed. Repeated edges have their rates summed and self-loops are kept;
    a warning gives the counts.

    Args:
        path: columns ``source,target[,beta][,snapshot]``, or a matrix whose rows are the sources.
        nodes: a table ``node[,delta][,population][,x,y]``. It sets the order of the nodes, and
            those without edges are kept.
        beta, delta: a value for what the files lack, or the name of the column to read.
        directed: False adds the reverse of each edge, unless it is listed too. By default the
            file decides, and a table is directed.
        scale: a factor on every spreading rate, for files of counts or weights.
        link: keep only the entries with this value, such as 1 in a matrix of hop counts.
        sources: ``"rows"`` or ``"columns"``: the axis of a matrix that spread comes from.
        layout: ``"edges"``, ``"matrix"`` or ``"adjacency"``, for a table that could be another.
        drop_isolated: leave out nodes that have no edge.
        interval, periodic: as in `Network`, for a file with a ``snapshot`` column or with edge
            times. For those, `interval` is in the file's unit of time; days, for dates.
        options: how tables are written: columns, header, separator, decimal, encoding.

    Returns:
        The network, with its labels.

    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "edges.csv")
    >>> _ = path.write_text("from,to,rate\\nport,farm,0.5\\n")
    >>> read_network(path, delta=0.1).labels
    ('port', 'farm')
    >>> folder.cleanup()
    """
    return read_network_files(path, nodes, beta, delta, **options).network


def read_network_files(
    path: PathLike,
    nodes: PathLike | None = None,
    beta: float | str | None = None,
    delta: float | str | None = None,
    *,
    directed: bool | None = None,
    scale: float = 1.0,
    link: float | None = None,
    sources: str = "rows",
    layout: str | None = None,
    drop_isolated: bool = False,
    interval: float | None = None,
    periodic: bool | int = False,
    **options: Any,
) -> NetworkFiles:
    """`read_network`, keeping the other columns."""
    form = Format.of(options).choose(beta=beta, delta=delta)
    links = with_time_sets(_read_links(path, form, sources, layout))
    links, rates = _rates(links, None if isinstance(beta, str) else beta, link)
    if directed is not None:
        links.two_way = not directed
    elif links.silent_on_direction:
        _note_direction(links)
    snapshot = _snapshots(links)
    if snapshot is None and links.spells is None and (interval is not None or periodic):
        raise ValueError(
            f"interval and periodic need a snapshot column; {links.file} has none. For a list of "
            "timed contacts, use read_contacts (--layout contacts on the command line)."
        )
    rates = rates * scalar("scale", scale)
    if links.spells is None:
        keys, rows, items = _merge(links, snapshot)
        rates = _summed(links.file, rates, snapshot, rows, items)
    else:
        times = np.c_[links.spells.begin, links.spells.end]
        keys, rows, items = _merge(links, np.unique(times, axis=0, return_inverse=True)[1].ravel())
        if interval is not None:
            interval = float(scalar("interval", interval, open_low=True))
        rates, interval = snapshot_rates(
            links.file, links.spells.of(rows), items, rates[rows], interval, bool(periodic)
        )
    source, target = np.divmod(keys, max(len(links.labels), 1))
    labels, index, node_columns = place_nodes(links, nodes, form, drop_isolated)
    net = Network(
        index[source],
        index[target],
        rates,
        labels=labels,
        interval=interval,
        periodic=periodic,
        **node_arguments(links.file, node_columns, delta),
    )
    edges = None if links.table is None else _edge_columns(links, net, rows, items)
    return NetworkFiles(net, node_columns, edges)


def read_edges(
    path: PathLike, net: Network, *, directed: bool | None = None, **options: Any
) -> Columns:
    """Read a table with a row per edge, such as ``source,target,price``, in the order of `net`.

    Args:
        path: an edge table, or a graph file with edge attributes.
        net: the network whose edges the rows are joined to, by the labels of their ends.
        directed: False lets a row stand for the reverse edge too, unless that has its own.
        options: how the table is written: columns, header, separator, decimal, encoding.

    Returns:
        A mapping from the name of a column to one value for each edge.

    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "prices.csv")
    >>> _ = path.write_text("source,target,price\\nb,c,7\\na,b,3\\n")
    >>> read_edges(path, Network([0, 1], [1, 2], 0.5, 0.1, labels="abc"))["price"]
    array([3., 7.])
    >>> folder.cleanup()
    """
    import pandas as pd

    links = _read_links(path, Format.of(options), "rows", "edges")
    if links.table is None:
        raise FileError(f"{links.file} is a matrix, which has no columns to read.")
    index = positions_in(labels_of(net), links.labels)
    first, second = index[links.source], index[links.target]
    known = (first >= 0) & (second >= 0)
    listed = np.where(known, first * net.n + second, -1)
    mirrored = known & (links.two_way if directed is None else not directed)
    reverse = np.where(
        mirrored & ~np.isin(second * net.n + first, listed), second * net.n + first, -1
    )
    keys = np.concatenate([listed, reverse])
    edges = net.source.astype(np.int64) * net.n + net.target
    pairs = pd.merge(
        pd.DataFrame({"key": keys, "row": np.tile(np.arange(len(listed)), 2)}),
        pd.DataFrame({"key": edges, "item": np.arange(len(edges))}),
    )
    if (unused := np.setdiff1d(np.arange(len(listed)), pairs["row"])).size:
        note(
            f"{links.file}: left out {count(unused.size, 'row')} whose edge is not in the network, "
            f"first on {links.table.unit} {links.table.lines[unused[0]]}."
        )
    return _edge_columns(links, net, pairs["row"].to_numpy(), pairs["item"].to_numpy())


def _edge_columns(links: Links, net: Network, rows: np.ndarray, items: np.ndarray) -> Columns:
    def name(edge: int) -> str:
        return f"edge {net.graph.name(net.source[edge])} -> {net.graph.name(net.target[edge])}"

    assert links.table is not None
    return Columns(links.table, rows, items, len(net.source), name)


def _read_links(path: PathLike, form: Format, sources: str, layout: str | None) -> Links:
    if layout is not None:
        one_of("layout", layout, ("edges", "matrix", "adjacency"))
    source = read_source(path)
    reader = graph_reader(source, layout)
    links = reader(source, form) if reader else table_links(source, form, layout)
    if one_of("sources", sources, ("rows", "columns")) == "columns":
        if links.entries is None:
            raise ValueError(f"sources is for a matrix, and {links.file} lists edges.")
        links.source, links.target = links.target, links.source
    return links


def _rates(links: Links, beta: float | None, link: float | None) -> tuple[Links, np.ndarray]:
    """The links to keep and the rate of each."""
    table, file, values = links.table, links.file, links.entries
    default = None if beta is None else float(scalar("beta", beta))
    if table is not None:
        column = table.find("beta")
        if column is None and (weight := table.find("weight")) is not None:
            name = quote(table.names[weight])
            if default is None or link is not None:
                column = weight
                if link is None:
                    note(
                        f"{file}: {name} was read as the spreading rate. To convert it, set scale."
                    )
            else:
                note(f"{file}: every rate is beta. To use {name}, leave beta out and set scale.")
        if column is not None:
            values = table.numbers(column, 0, gaps=default is not None)
    if link is not None:
        if values is None or not (kept := values == link).any():
            raise FileError(f"{file} has no entry equal to {link:g}, the value given as link.")
        return links.only(kept), np.full(kept.sum(), link if default is None else default, float)
    if values is None or (table is None and default is not None and (values == 1).all()):
        if default is None and len(links.source):
            raise NoRates(
                f"{file} gives no spreading rates. Add a column 'beta', or set beta to one rate "
                "for all edges or to the name of a column.",
                "beta",
            )
        return links, np.full(len(links.source), default or 0.0)
    if table is None and _are_hops(links, values):
        note(f"{file} looks like hop counts, not rates. To join only neighbours, set link to 1.")
    if default is not None and values.size and not np.isnan(values).any():
        note(f"{file} gives every rate, so beta was not used. To multiply them, set scale.")
    return links, np.where(np.isnan(values), default or 0.0, values)


def _are_hops(links: Links, values: np.ndarray) -> bool:
    n = len(links.labels)
    if len(values) != n * (n - 1) or n < 3:
        return False
    distinct = np.unique(values)
    return len(distinct) > 1 and np.array_equal(distinct, np.arange(len(distinct)) + 1)


def _snapshots(links: Links) -> np.ndarray | None:
    """The snapshot of each link, counted from the first. A number left out is an empty one."""
    if not links.table or (column := links.table.find("snapshot")) is None:
        return None
    number = links.table.numbers(column, 0, MAX_RATES, gaps=False)
    if (odd := np.flatnonzero(number % 1)).size:
        raise links.table.error(odd[0], column, "snapshots need whole numbers. Number them.")
    return (number - number.min()).astype(np.int64)


def _summed(
    file: str, rates: np.ndarray, snapshot: np.ndarray | None, rows: np.ndarray, edge: np.ndarray
) -> np.ndarray:
    """The rate of each edge, by snapshot if there are any. Link ``rows[k]`` adds to ``edge[k]``."""
    edges = int(edge.max(initial=-1)) + 1
    if snapshot is None:
        return np.bincount(edge, rates[rows], edges)
    snapshots = int(snapshot.max(initial=0)) + 1
    check_rates(file, snapshots, edges)
    slot = snapshot[rows] * edges + edge
    return np.bincount(slot, rates[rows], snapshots * edges).reshape(snapshots, edges)


def _merge(links: Links, when: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the edges that repeated and two-way links make. Links repeat only with equal `when`.

    Returns each edge as ``source * n + target``, then the links used and the edge of each.
    """
    import pandas as pd

    n, listed = len(links.labels), len(links.source)
    source, target = links.source.astype(np.int64), links.target.astype(np.int64)
    two_way = np.flatnonzero(links.two_way & (source != target))
    edge, keys = pd.factorize(np.r_[source * n + target, (target * n + source)[two_way]])
    rows = np.r_[np.arange(listed), two_way]
    slot = edge if when is None else when[rows] * len(keys) + edge
    # A pair that is listed from both ends needs no mirror. An arc beside an edge is another link.
    kept = np.r_[np.ones(listed, bool), ~np.isin(slot[listed:], slot[two_way])]
    found = {
        "{} summed": (listed - len(pd.unique(slot[:listed])), "repeated edge"),
        "{} kept": (np.count_nonzero(keys // n == keys % n), "self-loop"),
        "{} listed in both directions and not doubled": (len(set(slot[~kept])) // 2, "pair"),
    }
    if said := [text.format(count(*what)) for text, what in found.items() if what[0]]:
        note(f"{links.file}: {'; '.join(said)}.")
    return keys, rows[kept], edge[kept]


def _note_direction(links: Links) -> None:
    """Point out a graph that may be undirected, in a format that could not have said so."""
    apart = links.source != links.target
    source, target = links.source[apart].astype(np.int64), links.target[apart].astype(np.int64)
    n = len(links.labels)
    if source.size and not np.isin(source * n + target, target * n + source).any():
        note(
            f"{links.file} does not say whether its edges have a direction, and each was read as "
            "one-way. For both ways, pass directed=False (--undirected on the command line)."
        )
