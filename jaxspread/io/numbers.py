"""Numbers as people type them."""

import math
import re
from collections.abc import Iterable

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", ".", "..", "?"])

_SHAPE = re.compile(r"[-+−]?(\d[\d.,' \xa0\u202f’]*|[.,]\d+)([eE][-+−]?\d+)?\s?%?", re.ASCII)
_SPACED = re.compile(r"(?<=\d)[' \xa0\u202f’](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_WRITTEN = {
    mark: re.compile(
        rf"[-+]?([1-9]\d{{0,2}}(\{group}\d{{3}})+|\d*)(\{mark}\d*)?([eE][-+]?\d+)?", re.ASCII
    )
    for mark, group in (".,", ",.")
}


def is_missing(text: str) -> bool:
    return text.casefold() in MISSING


def is_number(text: str) -> bool:
    """Whether `text` is a number under either decimal mark."""
    return bool(_SHAPE.fullmatch(text)) and any(parse(text, mark) is not None for mark in ".,")


def is_ambiguous(text: str) -> bool:
    """Whether the mark in `text` could separate decimals or thousands, as in ``1,234``."""
    return bool(_EITHER.fullmatch(text))


def parse(text: str, mark: str) -> float | None:
    """The value of `text` under a decimal mark; NaN if it is missing, None if no number."""
    if is_missing(text):
        return math.nan
    plain = _SPACED.sub("", text.replace("−", "-")).removesuffix("%").rstrip()
    if not _WRITTEN[mark].fullmatch(plain):
        return None
    try:
        value = float(plain.replace("," if mark == "." else ".", "").replace(",", "."))
    except ValueError:
        return None
    return value / 100 if text.endswith("%") else value


def marks_shown(texts: Iterable[str]) -> set[str]:
    """The decimal marks of those numbers that can be read in one way only."""
    shown = set()
    for text in texts:
        if ("," in text or "." in text) and _SHAPE.fullmatch(text) and not is_missing(text):
            fitting = [mark for mark in ".," if parse(text, mark) is not None]
            if len(fitting) == 1:
                shown.add(fitting[0])
    return shown
