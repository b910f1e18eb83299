"""Pajek's .net files."""

import math
import re

import numpy as np

from jaxspread.io.cells import split
from jaxspread.io.graphs.listing import distinct, numbered
from jaxspread.io.links import Links
from jaxspread.io.messages import FileError, quote
from jaxspread.io.source import Source
from jaxspread.io.spells import ALWAYS, Span, TimeReader, common, united
from jaxspread.io.table import Format, Table

_TIMES = re.compile(r"\s\[([\d\s,*-]+)\]\s*$")


def read_pajek(source: Source, form: Format) -> Links:
    """Arcs run one way and edges both. networkx reads a file that has both headings as one-way."""
    section, row = "", 0
    ids = names = np.empty(0, object)
    places: dict[int, list[str]] = {}
    links: list[tuple[int, int, bool, str, int]] = []
    present: dict[int, list[Span]] = {}
    open_on: dict[int, list[Span]] = {}

    def vertex(word: str) -> int:
        if not word.isdecimal() or not 1 <= int(word) <= len(ids):
            raise FileError(
                f"{source.name}, line {line}: {quote(word)} is not a vertex number from 1 to "
                f"{len(ids)}. Correct it, or the count after *Vertices."
            )
        return int(word) - 1

    for line, text in enumerate(source.text(form.encoding), 1):
        timed = _TIMES.search(text) if "[" in text else None
        words = split(text[: timed.start()] if timed else text, " ")
        if not words or words[0].startswith(("%", "#")):
            continue
        if timed and section == "*vertices":
            present[vertex(words[0])] = _spans(timed[1])
        elif timed:
            open_on[line] = _spans(timed[1])
        if words[0].startswith("*"):
            section, row = words[0].lower(), 0
            if section in ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy"):
                break
            if section == "*vertices":
                if len(ids) or len(words) < 2 or not words[1].isdecimal():
                    raise FileError(f"{source.name}, line {line}: expected one *Vertices COUNT.")
                ids = numbered(source.name, int(words[1]))
                names = ids.copy()
        elif section == "*vertices":
            names[vertex(words[0])] = _label(words[min(1, len(words) - 1)]) or words[0]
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
    spells = None
    if present or open_on:
        pieces = [
            (link, span)
            for link in links
            for span in common(
                common(open_on.get(link[4], ALWAYS), present.get(link[0], ALWAYS)),
                present.get(link[1], ALWAYS),
            )
        ]
        links = [link for link, _ in pieces]
        spells = TimeReader(source.name).spells([span for _, span in pieces])
    listed = np.array(links, object).reshape(-1, 5)
    weighted = bool((listed[:, 3] != "").any())
    weights = np.where(listed[:, 3:4] == "", "1", listed[:, 3:4])[:, : int(weighted)]
    nodes = None
    # networkx puts every vertex at 0, 0 when it has no positions.
    if len(places) == len(ids) and len(set(map(tuple, places.values()))) > 1:
        drawn = np.array([places[i] for i in range(len(ids))], object).reshape(-1, 2)
        nodes = Table(source.name, ["x", "y"], drawn, np.arange(len(ids)) + 1, form, unit="vertex")
        # Pajek itself draws in a unit square whose y runs downwards.
        if (((xy := nodes.numbers(slice(None))) >= 0) & (xy <= 1)).all():
            mark = form.decimal or ("," if "," in "".join(drawn.ravel()) else ".")
            drawn[:, 1] = [f"{1 - y:.9f}".replace(".", mark) for y in xy[:, 1]]
    return Links(
        source.name,
        distinct(source.name, names, ids),
        listed[:, 0].astype(int),
        listed[:, 1].astype(int),
        listed[:, 2].astype(bool),
        Table(source.name, ["weight"] * weighted, weights, listed[:, 4], form),
        nodes=nodes,
        ids=ids,
        spells=spells,
    )


def _spans(times: str) -> list[Span]:
    """Steps such as ``1-3,7,9-*``. Each is whole, so ``1-3`` lasts until 4."""
    steps = re.findall(r"(\d+)\s*(?:-\s*(\d+|\*))?", times)
    return united([(int(a), math.inf if b == "*" else int(b or a) + 1) for a, b in steps])


def _label(word: str) -> str:
    """igraph writes a quotation mark in a label as ``&#34;``."""
    return word.replace("&#34;", '"')
