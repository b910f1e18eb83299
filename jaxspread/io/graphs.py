"""GraphML, GEXF, GML, Pajek and Matrix Market files."""

import io
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxspread.io.cells import check_cells, split
from jaxspread.io.links import Links
from jaxspread.io.messages import FileError, note, quote
from jaxspread.io.source import Source, check_bytes
from jaxspread.io.table import Format, Table

MAX_NODES = 25_000_000
# networkx takes some thirty times the size of a file in memory.
MAX_MARKUP_BYTES = 2**28


def graph_reader(source: Source) -> Callable[[Source, Format], Links] | None:
    """The reader for a file's format, told by its content; None for a table."""
    if source.is_workbook:
        return None
    head = source.data[:20_000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").lower()
    if head.lstrip().startswith(b"%%matrixmarket") or source.suffix == ".mtx":
        return _matrix_market
    if re.match(rb"\s*<(\?xml|graphml|gexf|!--|!doctype)", head):
        return _xml
    if re.search(rb"(^|[\r\n])\s*\*vertices\s", head):
        return _pajek
    if re.search(rb"(^|[\r\n])\s*graph\s*\[", head) or source.suffix == ".gml":
        return _gml
    return None


def _numbered(name: str, n: int) -> np.ndarray:
    if n > MAX_NODES:
        raise FileError(f"{name} declares {n:,} nodes; the limit is {MAX_NODES:,}.")
    return np.array([str(i) for i in range(1, n + 1)], object)


def _parsed(source: Source, kind: str, parse: Callable[[], Any]) -> Any:
    try:
        return parse()
    except (MemoryError, FileError):
        raise
    except Exception as error:  # the parsers raise many kinds
        raise FileError(
            f"{source.name} is not valid {kind} ({error}). Correct it, or export it again."
        ) from None


def _matrix_market(source: Source, form: Format) -> Links:
    import scipy.io
    import scipy.sparse as sp

    text = re.sub(r"(?m)^[ \t]*\n", "", source.text(form.encoding).read().lstrip() + "\n")
    data = text.encode()
    info = _parsed(source, "Matrix Market", lambda: scipy.io.mminfo(io.BytesIO(data)))
    rows, columns, entries, _, field, _ = info
    if rows != columns or field == "complex":
        raise FileError(
            f"{source.name} holds a {field} {rows} x {columns} matrix, but rates need a real "
            "square one."
        )
    check_cells(source.name, entries, 3)
    labels = _numbered(source.name, rows)
    if odd := re.search(r"(?m)^[^%\n]*(,|[^\s\deE.+%-]).*", text):  # SciPy would read 0,5 as 0
        raise FileError(
            f"{source.name}: the entry {quote(odd[0])} is not plain numbers. Use decimal points."
        )
    matrix = sp.coo_array(
        _parsed(source, "Matrix Market", lambda: scipy.io.mmread(io.BytesIO(data), spmatrix=False))
    )
    if (bad := np.flatnonzero(~np.isfinite(matrix.data) | (matrix.data < 0))).size:
        k = bad[0]
        raise FileError(
            f"{source.name}: entry ({matrix.row[k] + 1}, {matrix.col[k] + 1}) is "
            f"{matrix.data[k]:g}, but a rate must be finite and at least 0."
        )
    return Links(source.name, labels, matrix.row, matrix.col, entries=matrix.data.astype(float))


def _xml(source: Source, form: Format) -> Links:
    import networkx as nx

    check_bytes(source.name, len(source.data), MAX_MARKUP_BYTES)
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']((?!utf)[\w-]+)", source.data, re.IGNORECASE)
    text = source.text(declared[1].decode() if declared else form.encoding).read()
    if "<!ENTITY" in text:
        raise FileError(f"{source.name} defines XML entities, which are not read. Export it again.")
    text = re.sub(r"^\s*<\?xml.*?\?>", "", text, flags=re.DOTALL)
    if "<gexf" in text[:2000]:
        graph = _parsed(source, "GEXF", lambda: nx.read_gexf(io.BytesIO(text.encode())))
        return _from_networkx(source, form, graph, "label")
    graph = _parsed(source, "GraphML", lambda: nx.parse_graphml(text, force_multigraph=True))
    return _from_networkx(source, form, graph, None)


def _gml(source: Source, form: Format) -> Links:
    import networkx as nx

    check_bytes(source.name, len(source.data), MAX_MARKUP_BYTES)
    text = source.text(form.encoding).read().encode("ascii", "xmlcharrefreplace").decode()
    if not re.search(r"\bmultigraph\s+1", text):  # networkx refuses repeats otherwise
        text = re.sub(r"\bmultigraph\s+0", "", text)
        text = re.sub(r"(?m)^\s*graph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
    # networkx reads 1e-05, which has no point, as 1 followed by a key.
    text = re.sub(r'("[^"]*")|(?<=\s)([-+]?\d+)(?=[eE][-+]?\d+\b)', _with_point, text)
    graph = _parsed(source, "GML", lambda: nx.parse_gml(text, label=None))
    return _from_networkx(source, form, graph, "label")


def _with_point(match: re.Match) -> str:
    return match[1] or f"{match[2]}.0"


def _from_networkx(source: Source, form: Format, graph: Any, label: str | None) -> Links:
    ids = list(graph)
    names = [str(data.get(label, node)) for node, data in graph.nodes(data=True)]
    index = {node: i for i, node in enumerate(ids)}
    edges = list(graph.edges(data=True))
    tables = [
        _attributes(source, form, unit, [graph.graph.get(f"{unit}_default", {}) | d for d in rows])
        for unit, rows in (("edge", [e[2] for e in edges]), ("node", list(graph.nodes.values())))
    ]
    return Links(
        source.name,
        _distinct(source, names, ids),
        np.array([index[edge[0]] for edge in edges], int),
        np.array([index[edge[1]] for edge in edges], int),
        not graph.is_directed(),
        tables[0],
        nodes=tables[1],
    )


def _distinct(source: Source, names: Any, ids: Any) -> np.ndarray:
    if len(set(names)) < len(names):
        name = Counter(names).most_common(1)[0][0]
        note(f"{source.name}: several nodes are called {quote(name)}, so ids serve as labels.")
        names = list(map(str, ids))
    return np.array(names, object)


def _attributes(source: Source, form: Format, unit: str, rows: list[dict]) -> Table:
    for row in rows:
        if isinstance(drawn := row.pop("graphics", None), dict):
            row.update({axis: drawn[axis] for axis in "xy" if axis in drawn and axis not in row})
    names = list(dict.fromkeys(name for row in rows for name in row))
    check_cells(source.name, len(rows), len(names))
    text = np.array([[str(row.get(name, "")) for name in names] for row in rows], object)
    lines = np.arange(1, len(rows) + 1)
    return Table(source.name, names, text.reshape(len(rows), len(names)), lines, form, unit=unit)


def _pajek(source: Source, form: Format) -> Links:
    """Arcs run one way and edges both. networkx reads a file that has both headings as one-way."""
    section, row = "", 0
    ids = names = np.empty(0, object)
    places: dict[int, list[str]] = {}
    links: list[tuple[int, int, bool, str, int]] = []

    def vertex(word: str) -> int:
        if not word.isdecimal() or not 1 <= int(word) <= len(ids):
            raise FileError(
                f"{source.name}, line {line}: {quote(word)} is not a vertex number from 1 to "
                f"{len(ids)}. Correct it, or the count after *Vertices."
            )
        return int(word) - 1

    for line, text in enumerate(source.text(form.encoding), 1):
        words = split(text, " ")
        if not words or words[0].startswith(("%", "#")):
            continue
        if words[0].startswith("*"):
            section, row = words[0].lower(), 0
            if section in ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy"):
                break
            if section == "*vertices":
                if len(ids) or len(words) < 2 or not words[1].isdecimal():
                    raise FileError(f"{source.name}, line {line}: expected one *Vertices COUNT.")
                ids = _numbered(source.name, int(words[1]))
                names = ids.copy()
        elif section == "*vertices":
            names[vertex(words[0])] = words[min(1, len(words) - 1)]
            if len(words) > 3 and all(re.fullmatch(r"[-+\d.,eE]+", word) for word in words[2:4]):
                places[vertex(words[0])] = words[2:4]
        elif section in ("*arcs", "*edges"):
            first, second, weight = (words + ["", ""])[:3]
            weight = "" if weight.isalpha() else weight
            links.append((vertex(first), vertex(second), section == "*edges", weight, line))
        elif section in ("*arcslist", "*edgeslist"):
            two_way = section == "*edgeslist"
            links += [(vertex(words[0]), vertex(word), two_way, "", line) for word in words[1:]]
        elif section == "*matrix" and len(words) == len(ids) > row:
            links += [(row, j, False, w, line) for j, w in enumerate(words) if w.strip("0.,")]
            row += 1
        elif section:
            raise FileError(f"{source.name}, line {line}: this does not belong under {section}.")
    listed = np.array(links, object).reshape(-1, 5)
    weighted = bool((listed[:, 3] != "").any())
    weights = np.where(listed[:, 3:4] == "", "1", listed[:, 3:4])[:, : int(weighted)]
    nodes = None
    if len(places) == len(ids):
        drawn = np.array([places[i] for i in range(len(ids))], object).reshape(-1, 2)
        nodes = Table(source.name, ["x", "y"], drawn, np.arange(len(ids)) + 1, form, unit="vertex")
    return Links(
        source.name,
        _distinct(source, names, ids),
        listed[:, 0].astype(int),
        listed[:, 1].astype(int),
        listed[:, 2].astype(bool),
        Table(source.name, ["weight"] * weighted, weights, listed[:, 4], form),
        nodes=nodes,
    )
