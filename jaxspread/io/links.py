"""Edge lists and matrices, as the links that a file lists."""

import dataclasses
import re
from typing import Any

import numpy as np

from jaxspread.io.columns import note_twins, positions_in, respelt
from jaxspread.io.headers import read_table
from jaxspread.io.messages import FileError, listing, note, quote
from jaxspread.io.names import fold, matches
from jaxspread.io.numbers import is_missing, is_number
from jaxspread.io.source import Source
from jaxspread.io.spells import ALWAYS, Spells, TimeReader, united
from jaxspread.io.table import Format, Table

EDGE_ROLES = ("source", "target", "beta", "weight", "controllable", "snapshot", "price")
_TIME_SETS = ("timeset", "interval", "timeinterval", "timestamp")


@dataclasses.dataclass
class Links:
    """What a network file lists, before repeats are merged.

    Attributes:
        source, target: indices into `labels`, one pair per link.
        two_way: whether the file says that a link spreads both ways; for all, or for each.
        table: a row of attributes per link.
        entries: the values of a matrix, per link.
        nodes: a row of attributes per label.
        ids: what the file calls each label inside, where that can differ.
        spells: when each link is there, if the file says.
        silent_on_direction: whether the format cannot say that a graph has no directions.
    """

    file: str
    labels: np.ndarray
    source: np.ndarray
    target: np.ndarray
    two_way: Any = False
    table: Table | None = None
    entries: np.ndarray | None = None
    nodes: Table | None = None
    ids: np.ndarray | None = None
    spells: Spells | None = None
    silent_on_direction: bool = False

    def only(self, which: np.ndarray) -> "Links":
        """The links that a mask or a list of indices picks."""
        return dataclasses.replace(
            self,
            source=self.source[which],
            target=self.target[which],
            two_way=np.broadcast_to(self.two_way, self.source.shape)[which],
            table=None if self.table is None else self.table.rows(which),
            entries=None if self.entries is None else self.entries[which],
            spells=None if self.spells is None else self.spells.of(which),
        )


def table_links(source: Source, form: Format, layout: str | None) -> Links:
    """Read an edge list or a matrix."""
    table = read_table(source, form, EDGE_ROLES, keys=2)
    if layout == "matrix" or (layout is None and _is_matrix(table)):
        return _matrix(table)
    if table.width < 2:
        raise FileError(
            f"{table.file} has one column, but an edge needs a source and a target. "
            "Separate them by commas, tabs, semicolons or spaces, or set separator."
        )
    ends = table.find("source"), table.find("target")
    if ends == (None, None):
        if layout is None and _are_contacts(table):
            raise FileError(
                f"{table.file} looks like contacts (time, person, person), not edges. Use "
                "read_contacts (--layout contacts on the command line), or set layout to 'edges'."
            )
        table = _by_position(table)
    labels, first, second = index_ends(table, table.need("source"), table.need("target"))
    two_way: Any = any(
        re.match(r"\s*(undirected\b|sym\b)", line.lower()) for line in table.comments
    )
    if (kind := table.find("type")) is not None:  # as Gephi writes it
        kinds = np.array([cell.lower() for cell in table.text[:, kind]], object)
        two_way = (kinds == "undirected") | (two_way & (kinds != "directed"))
    return Links(table.file, labels, first, second, two_way, table)


def with_time_sets(links: Links) -> Links:
    """Take the times of the edges from Gephi's column of spans or moments, if there is one."""
    table = links.table
    if table is None or links.spells is not None:
        return links
    names = [fold(name) for name in table.names]
    for column in (k for k, name in enumerate(names) if name in _TIME_SETS):
        cells = table.text[:, column]
        if any(cell.startswith("<") for cell in cells):
            clock = TimeReader(links.file)
            # <[1, 3]> is two moments if any other cell lists one, or three.
            parts = (part for cell in cells if cell for part in cell.split(";"))
            paired = names[column] != "timestamp" and all(part.count(",") == 1 for part in parts)
            read = clock.spans if paired else clock.moments
            spans = [united(read(cell)) if cell else ALWAYS for cell in cells]
            links = links.only(np.repeat(np.arange(len(spans)), list(map(len, spans))))
            links.spells = clock.spells([span for row in spans for span in row])
            return links
    if "snapshot" not in names and ({"start", "end"} <= {*names} or {"timestamp"} <= {*names}):
        note(
            f"{links.file} has times, which were not used: every edge is always there. For "
            "snapshots, use read_contacts (--layout contacts on the command line)."
        )
    return links


def index_ends(table: Table, first: int, second: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The labels in two columns, and the index of each cell.

    Plain whole numbers come in numerical order, and other labels in order of appearance.
    """
    import pandas as pd

    if first == second:
        raise FileError(f"{table.file}: source and target are one column. Choose two.")
    codes, labels = pd.factorize(np.stack([table.labels(first), table.labels(second)], 1).ravel())
    note_twins(table.file, labels)
    if all(len(label) < 19 and label.isdecimal() for label in labels):
        order = np.argsort([int(label) for label in labels], kind="stable")
        labels, codes = labels[order], np.argsort(order)[codes]
    return np.asarray(labels, object), codes[::2], codes[1::2]


def people_columns(table: Table) -> tuple[int, int] | None:
    """Which two of the first three columns share far more labels than the other neighbours do."""
    a, b, c = (set(table.text[:, i]) for i in range(3))
    first, last = len(a & b), len(b & c)
    return (0, 1) if first > 2 * last + 1 else (1, 2) if last > 2 * first + 1 else None


def _are_contacts(table: Table) -> bool:
    return not table.named and table.width > 2 and people_columns(table) == (1, 2)


def _by_position(table: Table) -> Table:
    """Name the columns of a table whose header is absent or says nothing known."""
    names = list(table.names)
    rated = table.width > 2 and all(
        is_number(cell) or is_missing(cell) for cell in table.text[:1, 2]
    )
    if table.named:
        if table.width > 2 + rated or any(matches(role, names[:2]) for role in EDGE_ROLES):
            table.need("source")
        note(f"{table.file}: edges were read from {quote(names[0])} to {quote(names[1])}.")
    elif len(table) > 2 and table.format.header is None:
        first = table.text[0, :2]
        if not any(map(is_number, first)) and not set(first) & set(table.text[1:, :2].ravel()):
            note(
                f"{table.file}, line {table.lines[0]} was read as an edge from {quote(first[0])} "
                f"to {quote(first[1])}. If it holds column names, set header."
            )
    if not table.named and table.separator == " " and table.width > 2 and not rated:
        note(
            f"{table.file}: edges were read from the first two words of each line, and words such "
            f"as {quote(table.text[0, 2])} left out. If labels hold spaces, separate them by tabs."
        )
    if not table.named and table.width == 2 and [x.isdecimal() for x in table.comments] == [True]:
        note(f"{table.file} was read as a list of edges. If it is LGL, give it the suffix .lgl.")
    names[:2] = "source", "target"
    if rated and "beta" not in table.format.columns and not matches("beta", names):
        if table.width > 3:
            note(
                f"{table.file} has no header. Column 3 was read as beta; set columns if it is not."
            )
        if not matches("controllable", names) and not matches("snapshot", names):
            if table.named:
                table = dataclasses.replace(table, format=table.format.choose(weight=names[2]))
            else:
                names[2] = "beta"
    return dataclasses.replace(table, names=names)


def _is_matrix(table: Table) -> bool:
    if {"source", "target"} & set(table.format.columns) or not len(table):
        return False
    if table.named:
        across, down = ({*map(str.casefold, axis)} for axis in (table.names[1:], table.text[:, 0]))
        if across == down or _square(table):
            return across == down or not matches("source", table.names)
        keyed = matches("source", table.names) and matches("target", table.names)
        return not keyed and 2 * len(across & down) > len(across)
    if not _square(table):
        return False
    if table.width > 3:
        return True
    # Two or three rows of as many numbers could be either.
    ends = table.text[:, :2].ravel()
    if not all(cell.isdecimal() for cell in ends):
        return True
    if table.separator == " " and table.width == 3 and set(table.text.ravel()) <= {"0", "1"}:
        return True  # igraph's adjacency matrix, and not three edges with rates of 0 and 1
    zeros = np.vectorize(lambda cell: is_number(cell) and not cell.strip("0.,"))(table.text)
    if zeros.diagonal().all() or zeros[:, 2:].sum() > 1:
        raise FileError(
            f"{table.file} could be a list of edges or a matrix. Add a header, or set layout to "
            "'edges' or 'matrix'."
        )
    return False


def _square(table: Table) -> bool:
    cells = table.text[:20].ravel()
    return len(table) == table.width and all(is_number(cell) or is_missing(cell) for cell in cells)


def _matrix(table: Table) -> Links:
    if len(table) == table.width and set(table.names[1:]) != set(table.text[:, 0]):
        labels = np.array(table.names if table.named else list(map(str, range(len(table)))), object)
        values, across = table.numbers(slice(None), 0), labels
    elif not table.named:
        raise FileError(
            f"{table.file} has {len(table)} rows and {table.width} columns, but a matrix without "
            "labels must be square."
        )
    else:
        labels, across = table.labels(0), np.array(table.names[1:], object)
        values = table.numbers(slice(1, None), 0)
    for axis, names in (("row", labels), ("column", across)):
        distinct, times = np.unique(names, return_counts=True)
        if times.max(initial=0) > 1:
            raise FileError(
                f"{table.file}: {quote(distinct[times.argmax()])} labels more than one {axis}. "
                "Give each node one row and one column."
            )
    if set(labels) != set(across):
        folded = {label.casefold(): label for label in labels}
        if len(folded) == len(labels):
            across = np.array([folded.get(name.casefold(), name) for name in across], object)
    if lone := sorted(set(labels) ^ set(across)):
        raise FileError(
            f"{table.file}: a matrix needs the same labels on both axes, but only one has "
            f"{listing(lone)}.{respelt(across, labels)} Correct them, or remove any totals."
        )
    if gaps := int(np.isnan(values).sum()):
        note(f"{table.file}: {gaps:,} empty or missing entries were read as no edge.")
    row, column = np.nonzero(values > 0)
    target = positions_in(labels, across)[column]
    return Links(table.file, labels, row, target, entries=values[row, column])
