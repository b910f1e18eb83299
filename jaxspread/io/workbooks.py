"""The cells of an Excel sheet, as the text that a CSV file would hold."""

import datetime
import io
import warnings
from collections.abc import Iterator
from typing import Any

from jaxspread.io.messages import FileError, listing, note
from jaxspread.io.source import Source


def sheet_rows(source: Source) -> Iterator[tuple[int, list[str]]]:
    """The numbered rows of the sheet that `source` names, or of the first one in use."""
    try:
        yield from _rows(source)
    except (FileError, MemoryError, Warning):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise FileError(
            f"{source.name} cannot be read as a workbook ({error}). Save it again as .xlsx or .csv."
        ) from None


def _rows(source: Source) -> Iterator[tuple[int, list[str]]]:
    results = _open(source, data_only=True)
    title = _choose(source, results)
    sheets = results[title], _open(source, data_only=False)[title]
    for sheet in sheets:
        sheet.reset_dimensions()  # the stated size is often wrong
    for line, (values, typed) in enumerate(zip(*(s.rows for s in sheets), strict=True), 1):
        # A formula that was never computed keeps its text, so that it cannot pass for a gap.
        row = [
            _text(formula if cell.value is None and cell.data_type != "str" else cell)
            for cell, formula in zip(values, typed, strict=True)
        ]
        if row and not (row[0].startswith("# ") and not any(row[1:])):
            yield line, row


def _open(source: Source, data_only: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        return openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=data_only)


def _choose(source: Source, book: Any) -> str:
    titles = [sheet.title for sheet in book.worksheets]
    if source.sheet is not None:
        for title in titles:
            if title.casefold() == source.sheet.casefold():
                return title
        raise FileError(f"{source.name}: there is no such sheet. It has {listing(titles)}.")
    used = [
        title
        for title in titles
        if book[title].sheet_state == "visible"
        and any(cell is not None for row in book[title].values for cell in row)
    ] or titles
    if len(used) > 1:
        note(
            f"{source.name} has the sheets {listing(used)}, and the first was read. "
            f"Name another as in {source.name}#{used[1]}."
        )
    return used[0]


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    if type(value) is int and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))
    return str(value)
