"""Matrix Market files, with their banner or without."""

import io
import re

import numpy as np

from jaxspread.io.cells import check_cells
from jaxspread.io.graphs.listing import invalid, numbered
from jaxspread.io.links import Links, table_links
from jaxspread.io.messages import FileError, note, quote
from jaxspread.io.source import Source
from jaxspread.io.table import Format

_SIZE = re.compile(r"\A(?:\s|%.*)*+(\d+)[ \t]+\1[ \t]+(\d+)[ \t]*\n")


def has_size_line(head: str, data: bytes) -> bool:
    """Whether the first row is ``n n entries``, and that many rows with indices up to n follow."""
    if not (size := _SIZE.match(head)):
        return False
    pairs = re.findall(r"(?m)^[ \t]*(\d+)[ \t]+(\d+)\s", head[size.end() :])
    if not pairs or not all(1 <= int(index) <= int(size[1]) for pair in pairs for index in pair):
        return False
    return sum(1 for _ in re.finditer(rb"(?m)(^|\r)[\0 \t]*\d", data)) == int(size[2]) + 1


def read_matrix_market(source: Source, form: Format) -> Links:
    import scipy.io
    import scipy.sparse as sp

    text = source.text(form.encoding).read().lstrip() + "\n"
    if banner := re.match(r"%+\s*matrixmarket(.*)", text, re.IGNORECASE):
        text = f"%%MatrixMarket{banner[1].lower()}{text[banner.end() :]}"
    elif size := _SIZE.match(text):
        field = (
            "real" if len(text[size.end() :].lstrip().split("\n", 1)[0].split()) > 2 else "pattern"
        )
        text = f"%%MatrixMarket matrix coordinate {field} general\n{text}"
        note(
            f"{source.name} has no Matrix Market banner. Its first row was read as the size, "
            f"{size[1]} nodes and {size[2]} entries, each from its row to its column."
        )
    else:
        return table_links(source, form, None)
    data = re.sub(r"(?m)^[ \t]*\n", "", text).encode()
    try:
        rows, columns, entries, _, field, _ = scipy.io.mminfo(io.BytesIO(data))
        if rows != columns or field == "complex":
            raise FileError(
                f"{source.name} holds a {field} {rows} x {columns} matrix, but rates need a real "
                "square one."
            )
        check_cells(source.name, entries, 3)
        labels = numbered(source.name, rows)
        if odd := re.search(r"(?m)^[^%\n]*(,|[^\s\deE.+%-]).*", text):  # SciPy would read 0,5 as 0
            raise FileError(
                f"{source.name}: the entry {quote(odd[0])} is not plain numbers. "
                "Use decimal points."
            )
        matrix = sp.coo_array(scipy.io.mmread(io.BytesIO(data), spmatrix=False))
    except FileError:
        raise
    except (ValueError, OverflowError, IndexError) as error:
        raise invalid(source.name, "Matrix Market", error) from None
    if (bad := np.flatnonzero(~np.isfinite(matrix.data) | (matrix.data < 0))).size:
        k = bad[0]
        raise FileError(
            f"{source.name}: entry ({matrix.row[k] + 1}, {matrix.col[k] + 1}) is "
            f"{matrix.data[k]:g}, but a rate must be finite and at least 0."
        )
    values = matrix.data.astype(float)
    return Links(
        source.name, labels, matrix.row, matrix.col, entries=values, silent_on_direction=not banner
    )
