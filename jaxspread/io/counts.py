"""Case counts as agencies publish them: censored, corrected, in strata or as running totals."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxspread.io.messages import FileError, count, listing, note, quote
from jaxspread.io.names import fold
from jaxspread.io.table import Table
from jaxspread.learning.observations import MOST_CENSORED

_CENSORED = re.compile(r"(<=|≤|<)\s*(\d+)")
_GROUPED = re.compile(r"[-−]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_STRATUM = re.compile(r"age(group|band|class|range|cat|category|years)?|altersgruppe|sex|gender")
_WHOLE = re.compile(r"all(ages?|sexes)?|total|both(sexes)?|overall|persons")
_CUMULATIVE = re.compile(r"^cum|cumul|kumul|runningtotal|todate$|sofar$")
_AVERAGED = re.compile(r"mean|average|avg|rolling|smooth|7day")
# Counts are taken for running totals if new cases would fall as seldom with less than this
# chance. Past the second number of rows, counts that never fall get a note in any case.
_UNLIKELY, _SUSPECT_ROWS = 1e-6, 8
# So are counts that keep rising by less than this share a row, unless their noise is within this
# ratio of a Poisson count's. Real new cases that grow so slowly have falls among them.
_SLOW, _NOISE_RATIO = 0.1, 2.0


class Counts(NamedTuple):
    """Counts, NaN where unseen or censored, and the limit of each censored one or else 0."""

    values: np.ndarray
    below: np.ndarray


def read_counts(table: Table, columns: list[int]) -> Counts:
    """The counts in `columns`. ``<5`` is censored, and a negative one is unseen."""
    import pandas as pd

    block = table.text[:, columns]
    codes, distinct = pd.factorize(block.ravel())
    codes, texts, limits = codes.reshape(block.shape), list(distinct), np.zeros(len(distinct))
    for k, text in enumerate(texts):
        if match := _CENSORED.fullmatch(text):
            texts[k], limits[k] = "", int(match[2]) + (match[1] != "<")
            if not 1 <= limits[k] <= MOST_CENSORED:
                row, column = np.argwhere(codes == k)[0]
                message = f"{quote(text)} needs a limit from 1 to {MOST_CENSORED}. Empty the cell."
                raise table.error(row, columns[column], message)
    if table.format.decimal is None:
        texts = _without_thousands(table, texts)
    if texts != list(distinct):
        text = table.text.astype(object)
        text[:, columns] = np.array(texts, object)[codes]
        table = dataclasses.replace(table, text=text)
    values = table.numbers(columns)
    if (odd := np.argwhere(values % 1 > 0)).size:
        row, column = odd[0][0], columns[odd[0][1]]
        message = f"counts are whole numbers, not {quote(table.text[row, column])}."
        raise table.error(row, column, message + not_counts(table, columns, values))
    if (negative := np.argwhere(values < 0)).size:
        row, column = negative[0][0], columns[negative[0][1]]
        said = f"{table.text[row, column]} corrects earlier counts, so it counts as unseen"
        others = f", as do {len(negative) - 1:,} more below 0." if len(negative) > 1 else "."
        note(str(table.error(row, column, said + others)))
    if limits.any():
        note(
            f"{table.file} gives {count((limits[codes] > 0).sum(), 'count')} only as a limit, such "
            f"as {quote(distinct[limits.argmax()])}: each is fitted as any number from 0 up to it."
        )
    return Counts(np.where(values < 0, np.nan, values), limits[codes])


def looks_counted(table: Table, columns: list[int]) -> bool:
    """Whether some cell is written as only counts are: censored, or with grouped thousands."""
    texts = list(set(table.text[:, columns].ravel()))
    grouped = table.format.decimal is None and _thousands(texts)
    return bool(grouped) or any(map(_CENSORED.fullmatch, texts))


def _thousands(texts: list[str]) -> list[str]:
    """The cells with a mark, if each can group thousands and they are not means over 7 days."""
    marked = [text for text in texts if re.search(r"\d[.,]\d", text)]
    if not marked or not all(map(_GROUPED.fullmatch, marked)):
        return []
    decimals = np.array([int(text[-3:]) for text in marked]) / 1000
    # Among whole numbers written to three places, none would be without its mark.
    padded = not decimals.any() and not any(text.isdecimal() for text in texts)
    return [] if padded or (len(marked) > 2 and decimals.any() and _sevenths(decimals)) else marked


def _without_thousands(table: Table, texts: list[str]) -> list[str]:
    whole = {text: re.sub("[.,]", "", text) for text in _thousands(texts)}
    if dotted := [text for text in whole if "." in text]:
        note(
            f"{table.file}: {quote(dotted[0])} was read as {whole[dotted[0]]}, since counts are "
            "whole. If that is wrong, set decimal."
        )
    return [whole.get(text, text) for text in texts]


def _sevenths(values: np.ndarray) -> bool:
    """Whether all are whole sevenths, as far as two decimal places show."""
    sevenths = 7 * values[~np.isnan(values)]
    return bool((np.abs(sevenths - np.round(sevenths)) < 0.04).all())


def not_counts(table: Table, columns: list[int], values: np.ndarray) -> str:
    """The remedy for numbers that are large and not whole."""
    if _sevenths(values) or any(_AVERAGED.search(fold(table.names[i])) for i in columns):
        return (
            " These look like means over 7 days, which blur the timing and hide the noise. Give "
            "the daily counts, or take every seventh row times 7 as weekly counts."
        )
    return (
        " For means over 7 days, give the daily counts; for rates per head, multiply by the "
        "population and round."
    )


def strata_columns(table: Table, labels: dict[str, int]) -> list[int]:
    """The columns that split a node's cases by age or sex."""
    names = enumerate(table.names)
    return [i for i, name in names if _STRATUM.fullmatch(fold(name)) and name not in labels]


def strata_of(table: Table, columns: list[int]) -> np.ndarray:
    """A number for each row's stratum; -1 for the parts of a whole that the table gives too."""
    import pandas as pd

    kept, stratum = np.ones(len(table), bool), np.zeros(len(table), int)
    for column in columns:
        codes, names = pd.factorize(table.text[:, column])
        whole = np.array([bool(_WHOLE.fullmatch(fold(name))) for name in names])
        title = quote(table.names[column])
        if whole.any() and not whole.all():
            kept &= codes == whole.argmax()
            note(f"{table.file}: took the rows whose {title} is {quote(names[whole.argmax()])}.")
        elif len(names) > 1:
            _check_disjoint(table, column, list(names))
            note(f"{table.file}: added up the cases over {title} ({listing(list(names), 3)}).")
        stratum = stratum * len(names) + codes
    return np.where(kept, stratum, -1)


def _check_disjoint(table: Table, column: int, names: list[str]) -> None:
    """Refuse age bands that overlap, whose sum would count people twice."""
    bands = []
    for name in names:
        ends = [int(number) for number in re.findall(r"\d+", name)]
        if len(ends) == 2 or (len(ends) == 1 and name.rstrip().endswith("+")):
            bands.append((ends[0], ends[1] if ends[1:] else np.inf, name))
    bands.sort()
    for (_, end, name), (start, _, other) in zip(bands, bands[1:], strict=False):
        if start < end and not re.search("month|week|day", name + other, re.IGNORECASE):
            raise FileError(
                f"{table.file}: the bands {quote(name)} and {quote(other)} of "
                f"{quote(table.names[column])} overlap, so their sum would count cases twice. "
                "Keep one set of bands."
            )


def added_up(file: str, slot: np.ndarray, counts: Counts, size: int) -> Counts:
    """The sum of the strata in each of `size` slots. One that is unseen makes the sum unseen."""
    hidden = counts.below > 0
    known = np.bincount(slot, np.where(hidden, 0, counts.values), size)
    most = np.bincount(slot, hidden * (counts.below - 1), size)
    some, present = np.bincount(slot, hidden, size) > 0, np.bincount(slot, minlength=size) > 0
    censored = some & (known == 0) & (most < MOST_CENSORED)
    if (mixed := some & ~censored & ~np.isnan(known)).any():
        note(f"{file}: in {count(mixed.sum(), 'sum')}, a censored part counts as half its limit.")
    values = np.where(present & ~censored, known + np.round(most / 2), np.nan)
    return Counts(values, censored * (most + 1))


def new_cases(file: str, counts: Counts, header: str, cumulative: bool | None) -> Counts:
    """`counts`, ``(outbreaks, rows, nodes)``, differenced if they are running totals."""
    values, why = counts.values, ""
    if cumulative is None:
        named = bool(_CUMULATIVE.search(fold(header)))
        cumulative = named or _never_fall(file, values)
        why = f"the column is {quote(header)}" if named else "they hardly ever fall"
    if not cumulative:
        return counts
    new = np.diff(values, axis=1, prepend=np.nan)
    falls = int((new < 0).sum())
    note(
        f"{file}: the counts are cumulative{f' ({why})' * bool(why)}, so each row's new cases are "
        "its rise over the row before, and the first row is unseen."
        + f" {count(falls, 'fall')} in the totals count as unseen." * bool(falls)
        + " If they are new cases already, set cumulative to no." * bool(why)
    )
    return Counts(np.where(new < 0, np.nan, new), np.zeros_like(new))


def _never_fall(file: str, values: np.ndarray) -> bool:
    """Whether counts fall far less often than the noise of new cases would make them."""
    before, after = values[:, :-1], values[:, 1:]
    used = (before > 0) & ~np.isnan(after)
    rise = (after - before)[used]
    falls, rises = (rise < 0).sum(), (rise > 0).sum()
    if rises < _SUSPECT_ROWS:
        return False
    # Second differences show the noise. Those of new cases have a variance of at least 6 y.
    bends = np.nansum(np.diff(values, 2, axis=1) ** 2 / np.maximum(6 * values[:, 1:-1], 1))
    noise, growth = bends / used.sum(), rise / before[used]
    row = np.broadcast_to(np.arange(before.shape[1])[:, None], before.shape)[used]
    early, late = (np.median(growth[half]) for half in (row <= row.mean(), row >= row.mean()))
    if noise * 6 * before[used].mean() < rise.mean() / 2 and late > 0.9 * early:
        return False  # Steady growth with next to no noise was computed, not counted.
    expected = scipy.special.ndtr(-rise / np.sqrt(2 * before[used])).sum()
    if 10 * falls < min(expected, rises) and scipy.special.pdtr(falls, expected) < _UNLIKELY:
        return True
    poisson = 1 / _NOISE_RATIO < noise < _NOISE_RATIO
    if 50 * falls < rises and before.shape[1] >= 2 * _SUSPECT_ROWS and late < _SLOW and not poisson:
        return True
    if not falls and values.shape[1] > _SUSPECT_ROWS:
        note(
            f"{file}: the counts never fall. They were read as new cases; if they are running "
            "totals, set cumulative to yes."
        )
    return False
