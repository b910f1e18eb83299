"""Results, notes and errors, for a terminal or as JSON."""

import json
import math
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxspread.cli.options import GROUPS, flag

NOTES: list[str] = []

_DIGITS = {"gap": 2, "error": 2, "cost_error": 2, "low": 3, "high": 3, "x": 9, "y": 9}
_DIGITS |= {"value": 4, "rate_before": 4, "rate_after": 4}
# A column that holds nothing else says nothing that the others do not.
_IDLE: dict[str, set] = {"stage": {1}, "kind": {"edge", "node"}}
_NAMES = "|".join(sorted({name for group in GROUPS.values() for name in group}, reverse=True))
_MENTION = re.compile(
    rf"""(?<!\w)'[^']*'|(?P<lead>\b[Ss]et |\bleave |\bwith (?=columns \())?"""
    rf"""(?<![\w/.-])(?P<name>{_NAMES})(?![\w/\[=]|\.\w)"""
)


def as_flags(message: str) -> str:
    """Spell the arguments that a library message names as the options that set them."""

    def respell(match: re.Match) -> str:
        if match["name"] and (match["lead"] or "_" in match["name"]):
            return (match["lead"] or "") + flag(match["name"])
        return match[0]

    return _MENTION.sub(respell, message)


def _say(kind: str, message: str) -> None:
    print(f"{kind}: {_printable(message)}", file=sys.stderr, flush=True)


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def note(message: str) -> None:
    """Tell the user something once, and keep it for the report."""
    if message not in NOTES:
        NOTES.append(message)
        _say("Note", message)


@contextmanager
def collecting_notes() -> Iterator[list[str]]:
    """Turn warnings into notes."""
    NOTES.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: note(as_flags(str(message)))
        yield NOTES


@contextmanager
def working(what: str) -> Iterator[None]:
    """Show a moving bar and the time taken, on a terminal."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = what, BarColumn(), TimeElapsedColumn()
    if not sys.stderr.isatty():
        yield
        return
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        bar.add_task(what, total=None)
        yield


def plain(value: Any) -> Any:
    """`value` in JSON's own types, with null for a number that is not finite."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if value is None or isinstance(value, int | float | str) else str(value)


def failure(outcome: dict, notes: list[str], as_json: bool) -> None:
    outcome["message"] = as_flags(outcome["message"])
    _say("Error", outcome["message"])
    if as_json:
        results(outcome, notes, as_json)


def results(outcome: dict, notes: list[str], as_json: bool) -> None:
    if as_json:
        print(json.dumps(plain(outcome | {"notes": notes})))
        return
    from rich.console import Console

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    width = None if sys.stdout.isatty() else 160
    _print(Console(markup=False, highlight=False, emoji=False, width=width), outcome)


def _print(console: Any, outcome: dict) -> None:
    from rich.table import Table

    single = Table.grid(padding=(0, 2))
    for key, value in outcome.items():
        if value is not None and not isinstance(value, dict | list):
            single.add_row(_title(key), _cell(key, value))
    if single.row_count:
        console.print(single)
    for key, value in outcome.items():
        if not isinstance(value, dict | list) or not value:
            continue
        console.print(f"\n{_title(key)}", style="bold")
        if isinstance(value, dict):
            _print(console, value)
        elif not isinstance(value[0], dict):
            console.print("\n".join(f"  {_cell(key, item)}" for item in value), soft_wrap=True)
        else:
            console.print(_table(value))


def _table(rows: list[dict]) -> Any:
    from rich import box
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1))
    names = [name for name in rows[0] if {row[name] for row in rows} - _IDLE.get(name, {None})]
    lines = [[_title(name) for name in names]]
    lines += [[_cell(name, row[name]) for name in names] for row in rows]
    words = [isinstance(rows[0][name], str) for name in names]
    if "case" in names:  # few rows of many figures fit a terminal better on their side
        lines, words = (
            [list(line) for line in zip(*lines, strict=True)],
            [True] + [False] * len(rows),
        )
    for title, left in zip(lines[0], words, strict=True):
        table.add_column(title, justify="left" if left else "right", overflow="fold")
    for line in lines[1:]:
        table.add_row(*line)
    return table


def _title(key: str) -> str:
    return key.replace("_", " ").capitalize()


def _cell(key: str, value: Any) -> str:
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.{_DIGITS.get(key, 6)}g}"
    return "" if value is None else _printable(str(value))
