"""How readers refuse a file, and how they say what they did with one."""

import difflib
import inspect
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any


class FileError(ValueError):
    """A file cannot be read as it is. The message gives the place, the cause and the remedy."""


class NoRates(FileError):
    """A file gives none of the rates called `name`."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


class FileNote(UserWarning):
    """Something that a reader chose, merged or left out."""


def note(message: str) -> None:
    """Warn, at the line that called the reader."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxspread."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FileNote, stacklevel=level)


def count(number: Any, noun: str) -> str:
    """``3 edges``, ``1 edge``."""
    return f"{int(number):,} {noun}{'s' * (int(number) != 1)}"


def quote(text: Any) -> str:
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: Collection[Any], most: int = 6) -> str:
    """The first few of `names`, quoted."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quote, islice(names, most))) + rest


def nearest(name: str, options: Iterable[str]) -> str:
    """A sentence that suggests the option most like `name`, if any is near."""
    folded = {option.casefold(): option for option in islice(options, 20_000)}
    close = difflib.get_close_matches(name.casefold(), folded, 1)
    return f" Did you mean {quote(folded[close[0]])}?" if close else ""
