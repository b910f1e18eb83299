"""The one way in which tables are read: find the titles, the header and the rows."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxspread.io.cells import Cells, read_cells, split
from jaxspread.io.messages import FileError, count, note, quote
from jaxspread.io.names import CLOCK_ROLES, NAMES, fold, matches
from jaxspread.io.numbers import is_missing, is_number
from jaxspread.io.source import PathLike, Source, read_source
from jaxspread.io.table import Format, Table

_TITLE_ROWS = 30


def read_table(
    file: PathLike | Source,
    form: Format,
    roles: Sequence[str] = (),
    *,
    keys: int = 1,
    labels: Sequence[str] = (),
) -> Table:
    """Read a delimited file or a sheet.

    Args:
        roles: what the columns may be. The first `keys` of them say what a row is about.
        labels: node labels, which a header may hold too.
    """
    source = file if isinstance(file, Source) else read_source(file)
    chosen = {fold(name) for name in form.columns.values() if isinstance(name, str)}
    words = {name for role in roles for name in NAMES[role]} | chosen
    words = {word for word in words if word and not word.isdecimal()}
    cells = read_cells(source, form.encoding, form.separator, lambda cell: fold(cell) in words)
    head = [[str(cell) for cell in row] for row in cells.text[: _TITLE_ROWS + 20]]

    def score(row: list[str]) -> int:
        """How many roles a row names. Single letters are more often labels than names."""
        on_top, row = row is head[0], row[:2000]
        found = [row[i] for role in roles for i in matches(role, row)[:1]]
        found += [cell for cell in row if fold(cell) in chosen & words]
        letters_count = {fold(cell) for cell in row} >= {"i", "j"} or on_top
        return len({cell for cell in found if letters_count or len(cell) > 1})

    start = _first_row(cells, head, [score(row) for row in head[:_TITLE_ROWS]], keys)
    if labels and not _names_nodes(head[start], labels):  # a row of group names may come first
        worded = not any(map(is_number, head[start]))
        start += worded and start + 2 < len(head) and _heads_nodes(head[start + 1], labels)
    first, below = head[start], head[start + 1 :]
    header = form.header
    if header is None:
        header = (
            _names_roles(first, score(first), keys, cells.text[start + 1 : start + 2000])
            or (_above_numbers(first, below) and not (keys == 2 and _is_edge(first, below)))
            or _labels_axes(cells, start)
            or _names_nodes(first, labels)
        )
    for row in range(start):
        title = " ".join(filter(None, head[row]))
        if not header or any(map(is_number, head[row][:2])):
            note(f"{source.name}, line {cells.lines[row]} was skipped as a title: {quote(title)}.")

    body = slice(start + header, None)
    text, lines, widths = cells.text[body], cells.lines[body], cells.widths[body]
    names = first[: cells.widths[start]] if header else []
    if not header and form.header is None and cells.comments and cells.separator:
        # NumPy and SNAP write the header as the last comment.
        last = split(cells.comments[-1], cells.separator)
        if len(last) == widths[0] and (score(last) >= keys or _names_nodes(last, labels)):
            names = last
    if names and len(text) and _has_row_names(cells, names, text, widths, roles[:keys]):
        names = ["", *names]
    width = len(names) if names else int(widths[0])
    if not cells.separator and len(text):  # a sheet cannot be ragged
        width = max(width, 1 + int(np.flatnonzero((text != "").any(axis=0))[-1]))
    names = names + [""] * (width - len(names))
    table = Table(
        source.name, names, text[:, :width], lines, form, cells.separator, tuple(cells.comments)
    )
    if cells.separator:
        _check_widths(table, text, widths)
    return _without_index(table, roles[:keys])


def _first_row(cells: Cells, head: list[list[str]], scores: list[int], keys: int) -> int:
    """The first row that is not a title."""
    filled = [sum(map(bool, row)) for row in head]
    usual = sorted(filled[len(head) // 2 :])[(len(head) - len(head) // 2) // 2]
    for row, score in enumerate(scores):
        whole = cells.separator != " " or usual - 1 <= filled[row] <= usual
        wordy = not any(map(is_number, head[row]))
        if score >= max(keys, 2) and whole and (wordy or row == 0) and filled[row] >= usual - 1:
            above = [r for r in range(row) if filled[r] >= usual]
            numbered = any(is_number(head[r][filled[r] - 1]) for r in above)
            if len(above) <= 2 and (score > 2 or not numbered):
                return row
    for row in range(min(len(head) - 1, _TITLE_ROWS)):
        if cells.separator == " ":
            names = filled[row] == usual - 1 and filled[row + 1] == usual
            fits = filled[row] == usual or (names and (cells.quoted or _labels_axes(cells, row)))
            title = not fits and not all(map(is_number, filter(None, head[row])))
            title = title and not _is_long_edge(head[row][: filled[row]], head[row + 1 :], usual)
        else:
            alone = filled[row] == 1 < usual and bool(head[row][0]) and not is_number(head[row][0])
            short = cells.widths[row] < usual - 1 and not is_number(head[row][0])
            title = (alone or short) and not _labels_axes(cells, row)
        if not title:
            return row
    return min(len(head) - 1, _TITLE_ROWS)


def _is_long_edge(words: list[str], below: list[list[str]], usual: int) -> bool:
    """Whether a row that is too long ends as the edges below do, so that its labels hold spaces."""
    if not usual < len(words) <= usual + 3 or usual not in (2, 3):
        return False
    labels = {cell for row in below for cell in row[:2] if not is_number(cell)}
    rated = usual == 2 or is_number(words[-1])
    return rated and not labels.isdisjoint([words[0], words[1 - usual]])


def _names_roles(row: list[str], score: int, keys: int, below: np.ndarray) -> bool:
    """Whether a row names the key columns, with words that do not come back as labels."""
    if score < keys:
        return False
    return not all(len(cell) == 1 for cell in row[:2]) or not (
        any(map(is_number, row)) or set(row[:2]) & set(below[:, :2].ravel())
    )


def _above_numbers(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row holds words where the rows under it hold numbers."""
    worded = numeric = 0
    for column, name in enumerate(row[:200]):
        cells = [other[column] for other in below if not is_missing(other[column])]
        if cells and all(map(is_number, cells)):
            numeric += is_number(name)
            worded += not is_missing(name) and not is_number(name)
    return worded > 0 and not numeric


def _is_edge(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row of two cells holds labels: a number, one word twice, or one met again."""
    later = {cell for other in below for cell in other}
    pair = len(row) == 2 and all(row) and len(below) > 0
    return pair and (any(map(is_number, row)) or row[0] == row[1] or not later.isdisjoint(row))


def _labels_axes(cells: Cells, start: int) -> bool:
    """Whether a row lists the labels of the first column, as that of a matrix does."""
    size = len(cells.text) - start - 1
    if size < 1 or size + 1 > cells.text.shape[1]:
        return False
    row = [cell for cell in cells.text[start] if cell]
    down = set(cells.text[start + 1 :, 0])
    corner = len(row) == size + 1
    if corner and is_number(row[0]):
        return False
    if size <= 2 and not all(is_number(x) or is_missing(x) for x in cells.text[start + 1 :, 1]):
        return False  # a few edges that happen to close a chain
    return len(row) - corner == len(down) == size and set(row[corner:]) == down


def _names_nodes(row: list[str], labels: Sequence[str]) -> bool:
    known = {label.casefold() for label in labels}
    named = [cell.casefold() for cell in row if cell.casefold() in known]
    spare = max(sum(bool(matches(role, row[:3])) for role in CLOCK_ROLES), 1)
    return len(set(named)) == len(named) > 0 and len(named) >= sum(map(bool, row)) - spare > 0


def _heads_nodes(row: list[str], labels: Sequence[str]) -> bool:
    return any(matches(role, row[:1]) for role in CLOCK_ROLES) and _names_nodes(row, labels)


def _has_row_names(
    cells: Cells, names: list[str], text: np.ndarray, widths: np.ndarray, keys: Sequence[str]
) -> bool:
    """Whether this is R's form, in which the header has no cell above the row names."""
    if (
        not (widths == len(names) + 1).all()
        or not names[0]
        or not (text[:, len(names)] != "").any()
    ):
        return False
    keyed = any(matches(role, names) for role in keys)
    distinct = len(set(text[:, 0])) == len(text)
    return distinct and (cells.quoted or not keyed or set(names) == set(text[:, 0]))


def _check_widths(table: Table, text: np.ndarray, widths: np.ndarray) -> None:
    spaced = table.separator == " "
    wrong = (text[:, table.width :] != "").any(axis=1) | (spaced & (widths < table.width))
    if wrong.any():
        row = wrong.argmax()
        raise table.error(
            row,
            None,
            f"this row has {count(widths[row], 'cell')}, but the first has {table.width}. "
            f"Give every row the same cells, with quotation marks round any that holds "
            f"{'a space' if spaced else repr(table.separator)}.",
        )
    if (short := np.flatnonzero(widths < table.width)).size and table.names[-1]:
        note(
            f"{table.file}: {count(short.size, 'row')} ended early, first on line "
            f"{table.lines[short[0]]}. The cells left out were read as empty."
        )
    if len(table) == 0 and not table.named:
        raise FileError(f"{table.file} has no rows.")


def _without_index(table: Table, keys: Sequence[str]) -> Table:
    """Drop the unnamed row numbers that pandas and R put before the named key columns."""
    if table.names[0] or not keys or not all(matches(role, table.names) for role in keys):
        return table
    numbered = any(str(name).isdecimal() for name in table.format.columns.values())
    if numbered or not all(cell.isdecimal() for cell in table.text[:50, 0]):
        return table
    if len(table) + 1 == table.width and set(table.names[1:]) == set(table.text[:, 0]):
        return table
    return dataclasses.replace(table, names=table.names[1:], text=table.text[:, 1:])
