"""A table of text cells, and the checked numbers and labels in its columns."""

import dataclasses
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from jaxspread.io import numbers
from jaxspread.io.messages import FileError, listing, nearest, note, quote
from jaxspread.io.names import NAMES, fold, matches

_TRUTH = dict.fromkeys(["true", "t", "yes", "y"], 1.0) | dict.fromkeys(["false", "f", "no", "n"], 0)


@dataclasses.dataclass(frozen=True)
class Format:
    """What a user may say about a table, where the reader cannot tell.

    Attributes:
        columns: from a role, such as ``"source"``, to a column's name or its number from 1.
        header: whether the first row holds names.
        separator: one character; ``" "`` stands for any run of white space.
        decimal: ``"."`` or ``","``.
        encoding: that of a file that marks none, such as ``"cp1250"``.
        dates: ``"dmy"``, ``"mdy"`` or ``"ymd"``.
    """

    columns: Mapping[str, str | int] = dataclasses.field(default_factory=dict)
    header: bool | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    dates: str | None = None

    def __post_init__(self) -> None:
        for name, options in (("decimal", (".", ",")), ("dates", ("dmy", "mdy", "ymd"))):
            if getattr(self, name) not in (None, *options):
                raise ValueError(f"{name} must be one of {listing(options)}.")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ValueError(f"separator must be one character, not {self.separator!r}.")
        for role in self.columns:
            if role not in NAMES:
                hint = nearest(role, NAMES) or f" The roles are {', '.join(NAMES)}."
                raise ValueError(f"columns has no role {role!r}.{hint}")

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Format":
        valid = [field.name for field in dataclasses.fields(cls)]
        for name in options:
            if name not in valid:
                raise TypeError(f"There is no option {name!r}.{nearest(name, valid)}")
        return cls(**{name: value for name, value in options.items() if value is not None})

    def choose(self, **columns: Any) -> "Format":
        """Also take those of `columns` that are names, not numbers."""
        named = {role: name for role, name in columns.items() if isinstance(name, str)}
        return dataclasses.replace(self, columns={**self.columns, **named})


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Rows of text under an optional header.

    Attributes:
        file: the file as messages show it.
        names: one per column; all empty if there is no header.
        text: ``(rows, columns)`` strings.
        lines: where each row stands in the file, counted in `unit`.
        separator: as in `Cells`.
    """

    file: str
    names: list[str]
    text: np.ndarray
    lines: np.ndarray
    format: Format = Format()
    separator: str = ""
    comments: tuple[str, ...] = ()
    unit: str = "line"

    def __len__(self) -> int:
        return len(self.text)

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def named(self) -> bool:
        return any(self.names)

    def rows(self, which: Any) -> "Table":
        return dataclasses.replace(self, text=self.text[which], lines=self.lines[which])

    def find(self, role: str) -> int | None:
        """The column that plays `role`, or that has this name."""
        chosen = self.format.columns.get(role)
        if chosen is None:
            found = matches(role, self.names)
        else:
            found = [i for i, name in enumerate(self.names) if name == chosen] or [
                i for i, name in enumerate(self.names) if name and fold(name) == fold(str(chosen))
            ]
            if not found and str(chosen).isdecimal() and 1 <= int(chosen) <= self.width:
                found = [int(chosen) - 1]
            if not found:
                raise self.lacks(str(chosen))
        if len(found) > 1:
            raise FileError(
                f"{self.file}: columns {found[0] + 1} and {found[1] + 1} "
                f"({listing([self.names[i] for i in found[:2]])}) could both be {role}. "
                f"Rename one, or choose with columns ({role}={found[0] + 1})."
            )
        return found[0] if found else None

    def need(self, role: str) -> int:
        if (column := self.find(role)) is None:
            raise self.lacks(role, f" Rename one, or choose it with columns ({role}=NAME).")
        return column

    def lacks(self, name: str, remedy: str = "") -> FileError:
        has = f"Its columns are {listing(self.names, 12)}" if self.named else "It has no header"
        return FileError(
            f"{self.file} has no column {quote(name)}. {has}.{nearest(name, self.names)}{remedy}"
        )

    def error(self, row: Any, column: Any, message: str) -> FileError:
        place = f"{self.file}, {self.unit} {self.lines[row]}"
        if column is not None:
            place += f", column {quote(self.names[column]) if self.names[column] else column + 1}"
        return FileError(f"{place}: {message}")

    def labels(self, column: int) -> np.ndarray:
        """A column of labels, as typed."""
        text = self.text[:, column]
        if (empty := np.flatnonzero(text == "")).size:
            raise self.error(empty[0], column, "the cell is empty. Fill it in, or remove the row.")
        return text

    def numbers(
        self, columns: Any, low: float = -math.inf, high: float = math.inf, *, gaps: bool = True
    ) -> np.ndarray:
        """The numbers in a column or in several. A missing one is NaN if `gaps` are allowed."""
        import pandas as pd

        block = self.text[:, columns]
        codes, distinct = pd.factorize(block.ravel())

        def refuse(bad: Any, message: str) -> FileError:
            row, *rest = np.unravel_index(np.argmax(codes == bad), block.shape)
            column = np.arange(self.width)[columns][tuple(rest)] if rest else columns
            shown = quote(distinct[bad]) if distinct[bad] else "an empty cell"
            return self.error(row, column, f"{shown} {message}")

        values = self._plain(distinct)
        if values is None:
            mark = self._mark(distinct, refuse)
            values = np.empty(len(distinct))
            # Among other numbers, a letter such as N is a footnote, not a zero.
            binary = {text.casefold() for text in distinct} <= {*_TRUTH, *numbers.MISSING, "0", "1"}
            for i, text in enumerate(distinct):
                value = (_TRUTH if binary else {}).get(text.casefold(), numbers.parse(text, mark))
                if value is None:
                    raise refuse(i, f"is not a number such as 0{mark}5. Correct it.")
                values[i] = value
        rules = {
            "is not finite. Give a number.": np.isinf(values),
            f"is below {low:g}, the least that is allowed. Correct it.": values < low,
            f"is above {high:g}, the most that is allowed. Correct it.": values > high,
            "stands where a number is needed. Fill it in.": np.isnan(values) & (not gaps),
        }
        for message, broken in rules.items():
            if broken.any():
                raise refuse(broken.argmax(), message)
        return values[codes].reshape(block.shape)

    def _plain(self, distinct: np.ndarray) -> np.ndarray | None:
        """The quick way, for numbers as programs write them."""
        joined = "".join(distinct)
        if "_" in joined or ("." in joined and (self.format.decimal == "," or self._continental)):
            return None
        try:
            return np.where(distinct == "", "nan", distinct).astype(float)
        except ValueError:
            return None

    @cached_property
    def _marks(self) -> set[str]:
        sample = self.text[: max(20_000 // max(self.width, 1), 1)]
        return numbers.marks_shown(set(sample.ravel()))

    @property
    def _continental(self) -> bool:
        return self._marks == {","} or (self.separator == ";" and not self._marks)

    def _mark(self, distinct: np.ndarray, refuse: Any) -> str:
        """The decimal mark that these cells show, or else the rest of the table."""
        if self.format.decimal:
            return self.format.decimal
        own = numbers.marks_shown(distinct)
        shown = own or self._marks
        mark = "," if shown == {","} else "."
        for i, text in enumerate(distinct):
            if not numbers.is_ambiguous(text):
                continue
            foreign = mark not in text
            if foreign and (len(shown) != 1 or (own and mark == ",")):
                raise refuse(i, "could hold decimals or thousands. Set decimal to '.' or ','.")
            if foreign or (not shown and self.separator == ";"):
                note(
                    f"{self.file}: {quote(text)} was read as {numbers.parse(text, mark):g}. "
                    "If that is wrong, set decimal."
                )
                break
        return mark
