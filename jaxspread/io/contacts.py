"""Timed contacts as a temporal network."""

import dataclasses
from typing import Any

import numpy as np

from jaxspread._checks import scalar
from jaxspread.io.headers import read_table
from jaxspread.io.links import Links, index_ends, people_columns
from jaxspread.io.messages import FileError, count, note
from jaxspread.io.networks import NetworkFiles
from jaxspread.io.nodes import node_arguments, place_nodes
from jaxspread.io.source import PathLike
from jaxspread.io.spells import check_rates
from jaxspread.io.table import Format, Table
from jaxspread.io.times import read_times
from jaxspread.network import Network


def read_contacts(
    path: PathLike,
    interval: float,
    beta: float,
    delta: float | str | None = None,
    **options: Any,
) -> Network:
    """Read contacts ``time,i,j`` into snapshots. Those with no contact keep their place in time.

    Args:
        path: a table with a row for each contact.
        interval: the length of a snapshot, in the file's unit of time; seconds, for dates.
        beta: the spreading rate while two people are in contact.
        delta: the recovery rate of those for whom `nodes` gives none.
        duration: how long each contact lasts, in the file's unit; a column ``duration`` or ``end``
            does the same. A snapshot's rate is then `beta` times the share of it spent in
            contact. Without it, a contact opens the edge for its whole snapshot.
        time_unit: the unit of the rates in the file's unit: 86400 for rates per day and a file in
            seconds.
        start: when the first snapshot begins. By default, at a multiple of `interval`.
        nodes: a node table, as for `read_network`.
        directed: whether a contact spreads only from the first person to the second.
        periodic: as in `Network`. By default the last snapshot persists.
        options: how the table is written: columns, header, separator, decimal, encoding, dates.

    Returns:
        A temporal network.

    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "contacts.csv")
    >>> _ = path.write_text("time,i,j\\n0,ann,bob\\n50,bob,eve\\n")
    >>> read_contacts(path, interval=20, beta=0.5, delta=0.1)
    Network(3 nodes, 4 edges, 3 snapshots)
    >>> folder.cleanup()
    """
    return read_contact_files(path, interval, beta, delta, **options).network


def read_contact_files(
    path: PathLike,
    interval: float,
    beta: float,
    delta: float | str | None = None,
    *,
    duration: float | None = None,
    time_unit: float = 1.0,
    start: float | None = None,
    nodes: PathLike | None = None,
    directed: bool = False,
    periodic: bool | int = False,
    **options: Any,
) -> NetworkFiles:
    """`read_contacts`, keeping the other columns of the node table."""
    import pandas as pd

    interval = float(scalar("interval", interval, open_low=True))
    rate, unit = scalar("beta", beta), scalar("time_unit", time_unit, open_low=True)
    form = Format.of(options).choose(delta=delta)
    table = _named(read_table(path, form, ("source", "target", "time", "end", "duration"), keys=2))
    labels, first, second = index_ends(table, table.need("source"), table.need("target"))
    links = Links(table.file, labels, first, second)
    begin, length = _spans(table, duration)
    origin = (
        begin.min() // interval * interval if start is None else scalar("start", start, -np.inf)
    )
    if begin.min() < origin:
        raise table.error(begin.argmin(), None, "this contact comes before start. Start earlier.")
    if loops := np.count_nonzero(first == second):
        note(f"{table.file}: {count(loops, 'contact')} of a person with themselves kept.")
    if not directed:
        first, second = np.minimum(first, second), np.maximum(first, second)
    pair, keys = pd.factorize(first.astype(np.int64) * len(labels) + second)
    position = (begin - origin) / interval + 1e-9  # 0.3 / 0.1 falls just short of 3
    ends = position if length is None else np.maximum(position + length / interval - 2e-9, position)
    check_rates(table.file, np.floor(ends.max()) + 1, len(keys) * (1 if directed else 2))
    share = np.zeros((int(ends.max()) + 1, len(keys)))
    if len(share) == 1 and np.ptp(begin) > 0:
        note(
            f"{table.file}: the times span {np.ptp(begin):g}, so one snapshot of {interval:g} "
            "holds every contact. If that is wrong, set interval in the unit of the file's times."
        )
    if length is None:
        share[position.astype(int), pair] = 1
        if repeats := len(pair) - np.count_nonzero(share):
            note(
                f"{table.file}: {count(repeats, 'repeated contact')} within a snapshot counted "
                "once. To weigh edges by the time in contact, set duration."
            )
    else:
        _add_shares(share, pair, position - 1e-9, length / interval)

    source, target = np.divmod(keys, len(labels))
    back = np.flatnonzero((source != target) & (not directed))
    labels, index, columns = place_nodes(links, nodes, form)
    net = Network(
        index[np.r_[source, target[back]]],
        index[np.r_[target, source[back]]],
        rate * np.hstack([share, share[:, back]]),
        labels=labels,
        interval=interval / unit,
        periodic=periodic,
        **node_arguments(table.file, columns, delta),
    )
    return NetworkFiles(net, columns, None)


def _named(table: Table) -> Table:
    """Name the columns of a table with no header, in which the time comes first."""
    if table.width < 3 or not len(table):
        raise FileError(f"{table.file} needs rows with a time and two people, as in '20 ann bob'.")
    if table.named:
        free = [i for i in range(table.width) if i != table.find("time")]
        if len(free) != 2 or table.find("source") is not None or table.find("target") is not None:
            return table
        names = dict(zip(free, ("source", "target"), strict=True))
        return dataclasses.replace(
            table, names=[names.get(i, name) for i, name in enumerate(table.names)]
        )
    roles = ["time", "source", "target"]
    if not set(roles) & set(table.format.columns) and people_columns(table) == (0, 1):
        raise FileError(
            f"{table.file} has no header, and its first two columns look like people. "
            "Say where the time is with columns (source=1, target=2, time=3)."
        )
    return dataclasses.replace(table, names=roles + [""] * (table.width - 3))


def _spans(table: Table, duration: float | None) -> tuple[np.ndarray, np.ndarray | None]:
    """When each contact begins, and how long it lasts if that is known."""
    column = table.find("time")
    column = table.find("start") if column is None else column
    begin = read_times(table, [table.need("time") if column is None else column]).values
    end, lasts = table.find("end"), table.find("duration")
    if end is None and lasts is None:
        if duration is None:
            return begin, None
        return begin, np.full(len(begin), scalar("duration", duration, open_low=True))
    if duration is not None:
        raise ValueError(f"{table.file} says how long each contact lasts: leave duration out.")
    if end is None:
        return begin, table.numbers(lasts, 0, gaps=False)
    length = read_times(table, [end]).values - begin
    if (length < 0).any():
        raise table.error(length.argmin(), end, "this contact ends before it begins. Correct it.")
    return begin, length


def _add_shares(share: np.ndarray, pair: np.ndarray, begin: np.ndarray, length: np.ndarray) -> None:
    """Add up the part of each snapshot that each pair spends in contact, overlaps counted once."""
    import pandas as pd

    order = np.lexsort((begin, pair))
    pair, begin, end = pair[order], np.maximum(begin[order], 0), (begin + length)[order]
    covered = pd.Series(end).groupby(pair).cummax().groupby(pair).shift(fill_value=0).to_numpy()
    begin = np.maximum(begin, covered)
    new = end > begin
    pair, begin, end = pair[new], begin[new], end[new]
    first = np.minimum((begin + 1e-9).astype(int), len(share) - 1)
    last = np.clip((end - 1e-9).astype(int), first, len(share) - 1)
    long = last > first
    np.add.at(share, (first[long] + 1, pair[long]), 1)
    np.add.at(share, (last[long], pair[long]), -1)
    np.cumsum(share, axis=0, out=share)
    np.add.at(share, (first, pair), np.where(long, first + 1, end) - begin)
    np.add.at(share, (last[long], pair[long]), (end - last)[long])
