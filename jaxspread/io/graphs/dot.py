"""Graphviz's DOT language, as igraph and networkx write it and as people type it."""

import re
from itertools import pairwise, product

from jaxspread.io.cells import check_cells
from jaxspread.io.graphs.listing import Listing, invalid, markup
from jaxspread.io.links import Links
from jaxspread.io.messages import FileError
from jaxspread.io.source import Source
from jaxspread.io.table import Format

_TOKEN = re.compile(
    r"""/\*(?s:.*?)\*/|//.*|^\#.*
    |("(?:\\(?s:.)|[^"\\])*+"|<(?:[^<>]|<[^<>]*>)*+>|--|->|-?[\d.]+(?:[eE][-+]?\d+)?(?!\w)|\w+|\S)""",
    re.VERBOSE | re.MULTILINE,
)
_MARKS = frozenset(["", *"{}[]=;,:", "--", "->"])
_MAX_DEPTH = 100

Defaults = dict[str, dict[str, str]]


def read_dot(source: Source, form: Format) -> Links:
    text = markup(source, form.encoding)
    parser = _Parser(text, Listing(source.name, form))
    while parser.take() != "{":
        pass
    parser.block({"node": {}, "edge": {}, "graph": {}}, 0)
    return parser.found.links(["name"] if "Created by igraph" in text[:100] else [])


class _Parser:
    def __init__(self, text: str, found: Listing) -> None:
        self.text, self.found = text, found
        self.tokens = (token for token in _TOKEN.finditer(text) if token[1])
        self.next, self.position = "start", 0
        self.take()
        # A strict graph has no repeats: an edge that is named again is the same edge.
        self.known: dict[tuple, dict] | None = {} if self.next.lower() == "strict" else None

    def take(self) -> str:
        if not (taken := self.next):
            raise self.error("a } is missing")
        token = next(self.tokens, None)
        self.next, self.position = (token[1], token.start()) if token else ("", len(self.text))
        return taken

    def accept(self, *words: str) -> str:
        return self.take().lower() if self.next.lower() in words else ""

    def error(self, cause: str) -> FileError:
        return invalid(self.found.file, "DOT", cause, self.text.count("\n", 0, self.position) + 1)

    def name(self) -> str:
        if self.next in _MARKS:
            raise self.error(f"expected a name, not {self.next!r}")
        word = self.take()
        if word[0] in '"<':
            word = re.sub(r'\\(["\\])|\\\n', lambda escape: escape[1] or "", word[1:-1])
        return word + self.name() if self.accept("+") else word

    def attributes(self) -> dict[str, str]:
        values = {}
        while self.accept("["):
            while not self.accept("]"):
                key = self.name()
                values[key] = self.name() if self.accept("=") else "true"
                self.accept(",", ";")
        return values

    def block(self, outer: Defaults, depth: int) -> list[str]:
        """Read statements up to the closing brace, and return the nodes that they name."""
        if depth > _MAX_DEPTH:
            raise self.error(f"subgraphs are nested more than {_MAX_DEPTH} deep")
        defaults, members = {kind: dict(values) for kind, values in outer.items()}, []
        while not self.accept("}"):
            if kind := self.accept(*defaults):
                defaults[kind] |= self.attributes()
            elif not self.accept(";", ","):
                members += self.statement(defaults, depth)
        return list(dict.fromkeys(members))

    def statement(self, defaults: Defaults, depth: int) -> list[str]:
        chain, arrow = [self.nodes(defaults, depth)], ""
        while found := self.accept("--", "->"):
            chain.append(self.nodes(defaults, depth))
            arrow = found
        values = self.attributes()
        for node in [] if arrow else chain[0]:
            self.found.node(node, values)
        for tails, heads in pairwise(chain):
            check_cells(self.found.file, len(self.found.ends) + len(tails) * len(heads), 1)
            for tail, head in product(tails, heads):
                self.edge(tail, head, arrow == "--", defaults["edge"], values)
        return [node for nodes in chain for node in nodes]

    def edge(self, tail: str, head: str, two_way: bool, defaults: dict, values: dict) -> None:
        own = defaults | values
        if self.known is not None:
            key = tuple(sorted((tail, head))) if two_way else (tail, head)
            if (earlier := self.known.setdefault(key, own)) is not own:
                earlier.update(values)
                return
        if own.get("dir") == "back" and not two_way:
            tail, head = head, tail
        self.found.edge(tail, head, two_way or own.get("dir") in ("both", "none"), own)

    def nodes(self, defaults: Defaults, depth: int) -> list[str]:
        """One side of an edge: a node, or all those of a subgraph."""
        if self.accept("subgraph") and self.next != "{":
            self.name()
        if self.accept("{"):
            return self.block(defaults, depth + 1)
        name = self.name()
        if self.accept("="):  # an attribute of the graph
            self.name()
            return []
        while self.accept(":"):  # a port
            self.name()
        if name not in self.found.index:
            self.found.node(name, defaults["node"])
        return [name]
