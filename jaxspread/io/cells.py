"""From text or a sheet to rows of cells, before anything is known of their meaning."""

import csv
import re
from array import array
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from jaxspread.io.messages import FileError, note
from jaxspread.io.numbers import is_number
from jaxspread.io.source import Source
from jaxspread.io.workbooks import sheet_rows

MAX_ROWS = 30_000_000
MAX_CELLS = 120_000_000
MAX_COLUMNS = 2_000_000

SEPARATORS = "\t;|, "
_COMMENT = ("#", "%", "//")
_PADDING = " \t\n\r\xa0\u2009\u202f\u3000\u200b\ufeff\x1a"
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^ \t\n]+)')

Row = tuple[int, list[str]]


class Cells(NamedTuple):
    """The rows of a file that are not empty.

    Attributes:
        text: ``(rows, columns)`` trimmed strings; short rows are filled with ``""``.
        lines: the line on which each row ends.
        widths: how many cells each row had.
        margin: how many empty columns were left out at the sides.
        separator: ``" "`` for runs of white space, and ``""`` for a sheet.
        comments: the comments above the first row.
        quoted: whether the first row begins with a quotation mark.
    """

    text: np.ndarray
    lines: np.ndarray
    widths: np.ndarray
    margin: int
    separator: str
    comments: list[str]
    quoted: bool = False


def read_cells(
    source: Source, encoding: str | None, separator: str | None, known: Callable[[str], bool]
) -> Cells:
    """Split a file into cells. `known` tells the column names that the caller understands."""
    if source.is_workbook:
        return Cells(*_gather(source.name, sheet_rows(source)), "", [])
    data = source.data
    rows = max(data.count(b"\n"), data.count(b"\r"))
    check_cells(source.name, rows, max(data.count(mark.encode()) for mark in "\t;,") // (rows + 1))
    stream = source.text(encoding)
    head = list(islice(stream, 400))
    if head and (declared := re.fullmatch(r'"?sep=(.)"?[;,]*\n', head[0], re.IGNORECASE)):
        separator, head[0] = separator or declared[1], "\n"
    filled = [line for line in head if line.strip(_PADDING + ",;")]
    body = [line for line in filled if not line.lstrip().startswith(_COMMENT)] or filled
    if any(sum(map(line.count, SEPARATORS)) > MAX_COLUMNS for line in body):
        raise FileError(f"{source.name} has a line past the limit of {MAX_COLUMNS:,} columns.")
    separator = separator or _separator(body[:60], known)
    comments: list[str] = []
    width = len(split(body[-1], separator)) if body else 0
    lines = _without_comments(source.name, chain(head, stream), separator, width, comments)
    gathered = _gather(source.name, _text_rows(source.name, lines, separator))
    return Cells(*gathered, separator, comments, bool(body) and body[0].startswith('"'))


def check_cells(name: str, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise FileError(
            f"{name} is past the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. "
            "Keep only the part that you need, or pass the data as arrays from Python."
        )


def split(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    if separator == " ":
        if '"' not in line and "\xa0" not in line and "\u202f" not in line:
            return line.split()
        return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip(_PADDING) for cell in cells]


def _separator(lines: list[str], known: Callable[[str], bool]) -> str:
    """The separator that leaves the fewest other separators inside the cells."""
    lines = [line[:4000] for line in lines]
    ranks: dict[str, tuple] = {}
    for separator in SEPARATORS:
        rows = [split(line, separator) for line in lines]
        late = rows[len(rows) // 2 :]
        if 2 * sum(len(row) > 1 for row in late) < max(len(late), 1):
            continue
        names = max(sum(map(known, row)) if len(row) > 1 else 0 for row in rows[:20])
        cells = [cell for row in late for cell in row]
        stray = sum(_stray(cell, separator) for cell in cells if not _bare_number(cell))
        if separator == " ":
            # Spaces win only with a reason: labels and titles hold them too.
            even = len({len(row) for row in late}) == 1
            commas = any("," in cell and is_number(cell) for cell in cells)
            reason = even and not stray and commas and not {"\t", ";", "|"} & set(ranks)
            ranks[separator] = (-names if even and not stray else 0, stray, -reason)
        else:
            ranks[separator] = (-names, stray, 0)
    return min(ranks, key=ranks.__getitem__, default=",")


def _bare_number(cell: str) -> bool:
    return is_number(cell) and not cell.endswith(",")


def _stray(cell: str, separator: str) -> int:
    words = cell.split()
    if separator == "\t" and len(words) > 1 and all(map(is_number, words)):
        return 1
    return len(re.findall(r"[\t;|]|,(?! )", cell))


def _without_comments(
    name: str, lines: Iterable[str], separator: str, width: int, above: list[str]
) -> Iterator[str]:
    """Blank out comments. A full row such as ``#tag,a,1`` is data: labels may begin with ``#``."""
    started = warned = inside = False
    for number, line in enumerate(lines, 1):
        if not inside and line.lstrip(" \t").startswith(_COMMENT):
            text = line.strip().lstrip("#%/")
            row = split(line, separator)
            full = len(row) == width > 1 and row[1] != ""
            like_data = full and (started or is_number(row[-1]))
            if like_data and text[:1].strip() and text[:1] != separator:
                if not warned:
                    note(
                        f"{name}, line {number}: {row[0]!r} was read as a label. "
                        "If the line is a comment, put a space after its mark."
                    )
                warned = True
            else:
                if not started:
                    above.append(text.strip(" \n"))
                elif like_data and is_number(row[-1]):
                    note(f"{name}, line {number} was skipped as a comment.")
                yield "\n"
                continue
        started = started or (line.count(separator) > 0 and bool(line.strip(_PADDING + ",;")))
        if '"' in line and line.count('"') % 2 and separator != " ":
            inside = not inside and bool(re.search(rf'(^|{re.escape(separator)}) *"', line))
        yield line


def _text_rows(name: str, lines: Iterator[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        for number, line in enumerate(lines, 1):
            yield number, split(line.partition(" # ")[0], " ")
        return
    end = "\0"  # a row of its own, unless an open quotation mark swallows it
    reader = csv.reader(chain(lines, ["\n", end]), delimiter=separator, skipinitialspace=True)
    last = 0
    try:
        for row in reader:
            if row and row[-1].endswith(end):
                if row == [end]:
                    return
                break
            last = reader.line_num
            yield last, row
    except csv.Error:
        pass
    raise FileError(
        f"{name}, line {last + 1}: a quotation mark is never closed, or a cell is far too long. "
        "Close it, or remove it."
    )


def _gather(name: str, rows: Iterator[Row]) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Collect rows a block at a time, so that equal cells share one string."""
    import pandas as pd

    lines, widths, blocks, widest = array("q"), array("q"), [np.empty(0, object)], 0
    more = True
    while more:
        flat: list[str] = []
        more = False
        for line, row in rows:
            if row:
                flat += row
                lines.append(line)
                widths.append(len(row))
                if more := len(flat) > 2**19:
                    break
        widest = max(widest, max(widths[-(2**19) - 1 :], default=0))
        check_cells(name, len(lines), widest)
        codes, distinct = pd.factorize(np.array(flat, object))
        blocks.append(np.array([cell.strip(_PADDING) for cell in distinct], object)[codes])
    sizes = np.array(widths, np.int64)
    text = np.full((len(sizes), widest), "", object)
    text[np.arange(widest) < sizes[:, None]] = np.concatenate(blocks)
    filled = text != ""
    kept = filled.any(axis=1)
    if not kept.any():
        raise FileError(f"{name} is empty, or holds only comments.")
    used = np.flatnonzero(filled.any(axis=0))
    text = text[:, used[0] : used[-1] + 1]
    sizes = np.clip(sizes - used[0], 0, text.shape[1])
    text = text if kept.all() else text[kept]
    return text, np.array(lines, np.int64)[kept], sizes[kept], widest - text.shape[1]
