"""The text that networkx and igraph write without a header: adjacency lists, dicts and tuples."""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np

from jaxspread.io.graphs.listing import Listing, invalid
from jaxspread.io.links import Links, index_ends, table_links
from jaxspread.io.messages import FileError, quote
from jaxspread.io.numbers import is_number
from jaxspread.io.source import Source
from jaxspread.io.table import Format, Table

_SEPARATORS = "\t,;| "
_BRACKETS = r"\((?:[^()\n]|\((?:[^()\n]|\([^()\n]*+\))*+\))*+\)"
_STRING = r"""'(?:\\.|[^'\\])*+'|"(?:\\.|[^"\\])*+\""""
_ITEM = re.compile(rf"({_STRING}): (?:np\.\w+\()?({_STRING}|[^,(){{}}\[\]]*)")
_NESTED = re.compile(rf"({_STRING})|\{{[^{{}}]*\}}")


def has_tuples(head: str) -> bool:
    """Whether a cell is a tuple that would be split at its commas or spaces."""
    separator = _separator(head.rpartition("\n")[0] or head)
    cells = _whole_tuples(separator).findall(head)
    return separator in ", " and any("," in cell for cell in cells)


def read_tuples(source: Source, form: Format) -> Links:
    """An edge list whose labels are tuples, such as the ``(0, 1)`` of a grid graph."""
    text = source.text(form.encoding).read()
    head = text[:20_000].rpartition("\n")[0] or text
    separator = form.separator or _separator(head)

    def quoted(cell: re.Match) -> str:
        return '"{}"'.format(cell[1].replace('"', '""')) if cell[1] else cell[0]

    data = _whole_tuples(separator).sub(quoted, text).encode()
    form = dataclasses.replace(form, separator=separator, encoding="utf-8")
    return table_links(source._replace(data=data), form, "edges")


def _whole_tuples(separator: str) -> re.Pattern:
    """Matches comments and quoted text, to pass over them, and captures a cell in brackets."""
    inside = rf"[^\n{re.escape(separator)}]"
    return re.compile(rf'(?m)^[#%].*|"[^"\n]*"|(?<!{inside})({_BRACKETS})(?!{inside})')


def read_edge_dicts(source: Source, form: Format) -> Links:
    """Lines such as ``a b {'weight': 0.5}``, which ``networkx.write_edgelist`` writes."""
    separator, lines, rows = form.separator, [], []
    for number, line in _lines(source, form):
        if line.startswith("#") and not line.endswith("}"):
            continue
        ends, values = _with_dict(line)
        separator = separator or _separator(ends + line[len(ends) :][:1])
        if len(words := _words(ends, separator)) != 2:
            raise _unclear(source, number, ends)
        lines.append(number)
        rows.append((words, values))
    names = list(dict.fromkeys(name for _, values in rows for name in values))
    text = np.array([[*ends, *(row.get(name, "") for name in names)] for ends, row in rows], object)
    table = Table(source.name, ["", "", *names], text, np.array(lines), form)
    return Links(source.name, *index_ends(table, 0, 1), table=table)


def read_adjacency(source: Source, form: Format) -> Links:
    """A node and then its targets on each line, or networkx's form with a line for each target."""
    lines = [(n, line) for n, line in _lines(source, form) if not line.startswith("#")]
    by_networkx = b"# GMT" in source.data[:20_000].replace(b"\0", b"")
    if any(line.endswith("}") for _, line in lines) or (
        by_networkx and all(re.search(r"[ \t,;|]0$", line) for _, line in lines)
    ):
        return _multiline(source, form, lines)
    separator = form.separator or _separator("\n".join(line for _, line in lines[:100]))
    rows = [(number, _words(line, separator)) for number, line in lines]
    found = Listing(source.name, form)
    for _, words in rows:
        found.node(words[0])
    for number, (node, *targets) in rows:
        for target in targets:
            if by_networkx and target not in found.index:  # It gives every node a line.
                raise _unclear(source, number, " ".join([node, *targets]))
            found.node(target)
            found.edge(node, target, False, {})
    return dataclasses.replace(found.links(), silent_on_direction=True)


def _multiline(source: Source, form: Format, lines: list[tuple[int, str]]) -> Links:
    found, node, left = Listing(source.name, form), "", 0
    for number, line in lines:
        if left:
            target, values = _with_dict(line)
            found.edge(node, target, False, values)
            left -= 1
        elif counted := re.fullmatch(r"(.+)[ \t,;|](\d+)", line):
            node, left = counted[1], int(counted[2])
            found.node(node)
        else:
            raise invalid(
                source.name, "as an adjacency list", "expected a node and a count", number
            )
    if left:
        raise invalid(source.name, "as an adjacency list", f"the edges of {quote(node)} end early")
    return dataclasses.replace(found.links(), silent_on_direction=True)


def looks_like_lgl(head: str) -> bool:
    """Whether lines ``# node`` head lists of targets, and are not comments among edges."""
    rows = [line.split() for line in head.split("\n")[:-1] if line.strip()]
    if not rows or rows[0][0] != "#" or any(len(row) > 2 for row in rows):
        return False
    heads = [row[1:] for row in rows if row[0] == "#"]
    targets = [row for row in rows if row[0] != "#"]
    if not targets or not all(heads) or any(re.search(r"[,;|]", row[0]) for row in targets):
        return False
    if all(len(row) == 1 for row in targets):
        return True
    if not all(len(row) == 2 and is_number(row[1]) for row in targets):
        return False
    # Whole numbers in both columns are an edge list, unless the headings are node numbers too.
    whole = all(word.isdecimal() for row in targets for word in row)
    return not whole or (len(heads) > 1 and all(name.isdecimal() for (name,) in heads))


def read_lgl(source: Source, form: Format) -> Links:
    """The format of the Large Graph Layout program: ``# node``, and then a target on each line."""
    found, node = Listing(source.name, form), None
    for number, line in _lines(source, form):
        words = line.removeprefix("#").split()
        if line.startswith("#") and len(words) == 1:
            found.node(node := words[0])
        elif node is None or line.startswith("#") or len(words) > 2:
            raise invalid(source.name, "LGL", "expected '# node', or a target and a weight", number)
        else:
            found.node(words[0])
            found.edge(node, words[0], False, {"weight": words[1]} if words[1:] else {})
    return dataclasses.replace(found.links(), silent_on_direction=True)


def _lines(source: Source, form: Format) -> Iterator[tuple[int, str]]:
    lines = enumerate(map(str.strip, source.text(form.encoding)), 1)
    return ((number, line) for number, line in lines if line)


def _separator(text: str) -> str:
    bare = re.sub(rf'(?m)^[#%].*|"[^"\n]*"|{_BRACKETS}', "", text)
    return next((mark for mark in _SEPARATORS if mark in bare), " ")


def _words(line: str, separator: str) -> list[str]:
    """The cells of a line. A separator inside brackets belongs to a tuple."""
    if "(" not in line:
        return line.split() if separator == " " else [x.strip() for x in line.split(separator)]
    return [x.strip() for x in re.findall(rf"(?:{_BRACKETS}|[^{re.escape(separator)}])+", line)]


def _with_dict(line: str) -> tuple[str, dict[str, str]]:
    """What stands before the dict that ends a line, and the plain values in that dict."""
    start = re.search(r"[\s,;|]\{(?=['\"}])", line)
    if start is None:
        return line, {}
    body = line[start.end() : -1]
    while "{" in body and (flat := _NESTED.sub(lambda x: x[1] or "", body)) != body:
        body = flat
    values = {key[1:-1]: value.strip("'\"") for key, value in _ITEM.findall(body)}
    return line[: start.start()], values


def _unclear(source: Source, line: int, text: str) -> FileError:
    return FileError(
        f"{source.name}, line {line}: it is not clear where the labels in {quote(text)} end. If "
        "they hold spaces, write the file again with delimiter='\\t', or as GraphML."
    )
