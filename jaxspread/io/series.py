"""Time series by node: wide, long, or with the nodes as rows."""

import dataclasses
from typing import Any

import numpy as np

from jaxspread._checks import one_of
from jaxspread.io import counts
from jaxspread.io.cells import check_cells
from jaxspread.io.columns import labels_of, respelt
from jaxspread.io.headers import read_table
from jaxspread.io.messages import FileError, count, listing, nearest, note, quote
from jaxspread.io.names import CLOCK_ROLES, matches
from jaxspread.io.numbers import is_number
from jaxspread.io.source import PathLike
from jaxspread.io.table import Format, Table
from jaxspread.io.times import even_steps, looks_like_time, read_times, time_columns
from jaxspread.learning.observations import Observations
from jaxspread.network import Network

_KINDS = ("counts", "prevalence", "states")


def read_observations(
    path: PathLike,
    net: Network,
    kind: str | None = None,
    step: float = 1.0,
    *,
    cumulative: bool | None = None,
    weeks: str | None = None,
    **options: Any,
) -> Observations:
    """Read a time series and join it to the nodes of `net` by label.

    The table has a column per node, a row per node, or the long form ``time,node,value``. A column
    ``series`` tells several outbreaks apart. Rows are put in order of time. An empty cell, a time
    left out and a node left out are all unseen, not zero. Among counts, ``<5`` is censored, a
    negative correction is unseen, and strata of age or sex are added up.

    Args:
        path: the file.
        net: the network whose nodes it names.
        kind: ``"counts"``, ``"prevalence"`` or ``"states"``; see `Observations`. It may be left
            out where the values leave no doubt.
        step: the time from one row to the next, in the time unit of the rates.
        cumulative: whether counts are running totals. By default, the header or the values tell.
        weeks: ``"iso"`` or ``"cdc"`` (MMWR) for numbered weeks. By default, the header or a week 53
            tells. A CDC week is named by its last day.
        options: how the table is written: columns, header, separator, decimal, encoding, dates.

    Returns:
        `Observations` with a column for each node of `net`, and a name for each time.

    >>> import tempfile, pathlib
    >>> file = pathlib.Path(tempfile.mkdtemp(), "cases.csv")
    >>> _ = file.write_text("date,b,a\\n2020-03-13,2,1\\n2020-03-14,4,3\\n")
    >>> read_observations(file, Network([0], [1], 0.5, 0.2, labels=["a", "b"]), "counts").values
    array([[1., 2.],
           [3., 4.]])
    """
    if kind is not None:
        one_of("kind", kind, _KINDS)
    if weeks is not None:
        one_of("weeks", weeks, ("iso", "cdc"))
    if cumulative not in (None, True, False):
        raise ValueError(f"cumulative must be True, False or None, not {cumulative!r}.")
    labels = list(labels_of(net))
    roles = (*CLOCK_ROLES, "node", "value")
    table = read_table(path, Format.of(options), roles, labels=labels)
    if not table.named or not len(table):
        raise FileError(
            f"{table.file} needs a header and rows under it. Name each column after its node "
            f"({listing(labels, 3)}), or use the columns time,node,value."
        )
    index = _Index(labels)
    strata = counts.strata_columns(table, index.exact) if kind in (None, "counts") else []
    rows, clock, names, node, columns = _layout(table, index, strata)
    kind = kind or ("counts" if cumulative else _kind(table, columns))
    if kind == "counts":
        values, below = counts.read_counts(table, columns)
    elif cumulative:
        raise ValueError(f"cumulative applies to counts, not to {kind}: leave it out.")
    else:
        values = _shares(table, columns, kind)
        below, strata = np.zeros_like(values), []
    stratum = np.broadcast_to(counts.strata_of(table, strata)[:, None], values.shape)
    nodes = np.where(stratum < 0, -1, _join(table, index, names)[node])
    if rows is not table:  # a row per node
        values, below, nodes, stratum = values.T, below.T, nodes.T, stratum.T
    series = np.zeros(len(rows), int)
    if (column := _series_column(rows, index)) is not None:
        series = np.unique(rows.labels(column), return_inverse=True)[1]
    place, times = _steps(rows, clock, series, step, weeks)

    shape = (series.max() + 1, place.max() + 1, net.n)
    check_cells(table.file, shape[0] * shape[1], net.n)
    cells = row, _ = np.nonzero(nodes >= 0)
    slot = np.ravel_multi_index((series[row], place[row], nodes[cells]), shape)
    order = np.lexsort((stratum[cells], slot))
    same = (np.diff(slot[order]) == 0) & (np.diff(stratum[cells][order]) == 0)
    if (twice := np.flatnonzero(same)).size:
        first, second = order[twice[0]], order[twice[0] + 1]
        raise rows.error(
            row[second],
            None,
            f"node {quote(labels[nodes[cells][second]])} already has a value for "
            f"this time, on {rows.unit} {rows.lines[row[first]]}. Keep one, or add them up.",
        )
    found = counts.Counts(values[cells], below[cells])
    grid = counts.added_up(table.file, slot, found, int(np.prod(shape)))
    grid = counts.Counts(*(part.reshape(shape) for part in grid))
    left_out = shape[0] * shape[1] * len(np.unique(nodes[cells])) - len(np.unique(slot))
    if left_out and shape[0] == 1:
        note(f"{table.file} has no entry for {count(left_out, 'value')}: they count as unseen.")
    if kind == "counts":
        header = table.names[columns[0]] if len(columns) == 1 else ""
        grid = counts.new_cases(table.file, grid, header * (index(header) < 0), cumulative)
    values, below = grid if shape[0] > 1 else (part[0] for part in grid)
    return Observations(values, kind, step, times, below if below.any() else None)


def _shares(table: Table, columns: list[int], kind: str) -> np.ndarray:
    values = table.numbers(columns, 0, 1)
    if kind == "states" and (odd := np.argwhere(values % 1 > 0)).size:
        row, column = odd[0][0], columns[odd[0][1]]
        raise table.error(
            row, column, f"states are whole numbers, not {quote(table.text[row, column])}."
        )
    return values


def _kind(table: Table, columns: list[int]) -> str:
    kind = "counts"
    if not counts.looks_counted(table, columns):
        values = table.numbers(columns)
        fractional, large = (values % 1 > 0).any(), (values > 1).any()
        if fractional == large:
            raise FileError(
                f"{table.file}: the values do not show what they are. Set kind to counts (whole "
                "numbers of new cases), prevalence (fractions from 0 to 1) or states (0 or 1)."
                + counts.not_counts(table, columns, values)
                * bool(large)
            )
        kind = "counts" if large else "prevalence"
    note(f"{table.file} was read as {kind}. If that is wrong, set kind.")
    return kind


class _Index:
    """Finds a node by its label as typed, or else in any case if that leaves no doubt."""

    def __init__(self, labels: list[str]) -> None:
        self.labels = labels
        self.exact = {label: i for i, label in enumerate(labels)}
        self.folded: dict[str, int] = {}
        for i, label in enumerate(labels):
            self.folded[label.casefold()] = -1 if label.casefold() in self.folded else i

    def __call__(self, name: str) -> int:
        return self.exact.get(name, self.folded.get(name.casefold(), -1))

    def share(self, names: Any) -> float:
        distinct = set(names)
        return sum(self(name) >= 0 for name in distinct) / max(len(distinct), 1)


def _layout(
    table: Table, index: _Index, strata: list[int]
) -> tuple[Table, list[int], Any, np.ndarray, list[int]]:
    """The table whose rows are times, and its time columns; the node names in the file, and the
    name of each value; the columns that hold the values."""
    import pandas as pd

    clock = time_columns(table, skip=[name for name in table.names if name in index.exact])
    about = {i for role in CLOCK_ROLES for i in matches(role, table.names)}
    about = {i for i in about if table.names[i] not in index.exact} | {*clock, *strata}
    series = _series_column(table, index)
    rest = [i for i in range(table.width) if i not in about and i != series]
    called = (
        [table.find("node")] if "node" in table.format.columns else matches("node", table.names)
    )
    called = [i for i in called if i in rest and table.names[i] not in index.exact]
    wide = index.share(table.names[i] for i in rest) > 0 and not called
    holders = called + [i for i in rest[:5] if index(table.names[i]) < 0]
    holder = max(holders, key=lambda i: index.share(table.text[:, i]), default=None)
    if holder is not None and not wide and (called or index.share(table.text[:, holder]) > 0):
        node, names = pd.factorize(table.labels(holder))
        if clock:
            others = [i for i in rest if i != holder and table.names[i]]
            value = others[0] if len(others) == 1 else table.need("value")
            return table, clock, names, node[:, None], [value]
        return _transposed(table, holder, names, node, strata)
    name, first = table.names[0], table.text[0, 0]
    timed = index(name) < 0 and looks_like_time(first) and not (name and is_number(first))
    if not clock and rest and timed:
        clock, rest = [0], rest[1:]
    rest = [i for i in rest if table.names[i] or (i and (table.text[:, i] != "").any())]
    names = [table.names[i] for i in rest]
    found = _join(table, index, names) >= 0
    columns = [i for i, known in zip(rest, found, strict=True) if known]
    names = [table.names[i] for i in columns]
    return table, clock, _Joined(names), np.arange(len(names))[None], columns


class _Joined(list):
    """Names that `_join` has already spoken about."""


def _transposed(
    table: Table, holder: int, names: Any, node: np.ndarray, strata: list[int]
) -> tuple:
    heads = [name.removeprefix("X") for name in table.names]  # R puts X before a number
    numbered = [
        head.lower().removeprefix("week").removeprefix("day").strip("wt _") for head in heads
    ]
    heads = [
        short if short.isdecimal() else head for short, head in zip(numbered, heads, strict=True)
    ]
    columns = [i for i, head in enumerate(heads) if i != holder and looks_like_time(head)]
    if not columns:
        raise table.lacks("time", " Add one, or name the columns after their times.")
    if other := [
        n for i, n in enumerate(table.names) if n and i not in (holder, *columns, *strata)
    ]:
        note(f"{table.file}: left out the columns {listing(other)}, which are not times.")
    text = np.array([heads[i] for i in columns], object)[:, None]
    form = dataclasses.replace(table.format, columns={})
    rows = Table(table.file, ["time"], text, np.array(columns) + 1, form, unit="header cell")
    return rows, [0], names, node[:, None], columns


def _series_column(table: Table, index: _Index) -> int | None:
    column = table.find("series")
    return None if column is None or index(table.names[column]) >= 0 else column


def _join(table: Table, index: _Index, names: Any) -> np.ndarray:
    """The node that each name stands for, or -1."""
    nodes = np.array([index(name) for name in names], int)
    if isinstance(names, _Joined):
        return nodes
    unknown = [name for name, node in zip(names, nodes, strict=True) if node < 0]
    seen = set(nodes)
    unseen = [label for i, label in enumerate(index.labels) if i not in seen]
    if unknown and unseen:
        hint = respelt(unknown, unseen) or next(
            filter(None, (nearest(name, unseen) for name in unknown[:20])), ""
        )
        if hint or len(unknown) == len(names):
            raise FileError(
                f"{table.file}: the network has no node {listing(unknown)}, and the file has "
                f"nothing for {listing(unseen)}.{hint} Use the same labels in both."
            )
    if len(unknown) == len(names):
        raise FileError(f"{table.file} names no node of the network ({listing(unseen, 3)}).")
    if unknown:
        note(f"{table.file}: left out {listing(unknown)}, which the network does not have.")
    if unseen:
        note(f"{table.file} has nothing for {listing(unseen)}: they count as unseen.")
    return nodes


def _steps(
    rows: Table, clock: list[int], series: np.ndarray, step: float, weeks: str | None
) -> tuple:
    """The step of each row, counted from the start of its series, and the names of the steps."""
    if clock:
        times = read_times(rows, clock, weeks)
        place, names, spacing = even_steps(
            times, lambda row, text: rows.error(row, clock[-1], text)
        )
        if weeks is not None and not times.unit.endswith("week"):
            raise ValueError("weeks has no effect unless times are numbered weeks: leave it out.")
        if times.unit == "number" and not np.isclose(spacing, step, rtol=0.02):
            note(
                f"{rows.file}: times are {spacing:g} apart, and each counts as a step of {step:g}."
            )
    else:
        if (np.diff(rows.lines) > 1).any():
            note(f"{rows.file} has no time column, so its empty lines do not count as steps.")
        place, names = np.arange(len(rows)), None
    if series.any():
        first = np.full(series.max() + 1, place.max())
        np.minimum.at(first, series, place)
        return place - first[series], None
    return place, names and tuple(names)
