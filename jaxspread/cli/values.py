"""Options as the readers take them."""

from collections.abc import Callable
from typing import Any

from jaxspread.cli.options import Given, flag


def table_options(given: Given, main: bool = False) -> dict[str, Any]:
    """How the user's tables are written. Only the `main` input takes --header."""
    options = given.pick("decimal", "encoding", "dates")
    if "separator" in given:
        options["separator"] = {"tab": "\t", "space": " "}.get(
            given["separator"], given["separator"]
        )
    if main and "header" in given:
        options["header"] = given["header"] == "yes"
    return options | {"columns": pairs_of("columns", ",".join(given.get("columns", [])), str)}


def pairs_of(name: str, text: str, kind: Callable) -> dict:
    try:
        pairs = [part.split("=", 1) for part in text.split(",") if part]
        return {kind(key.strip()): kind(value.strip()) for key, value in pairs}
    except ValueError:
        raise ValueError(
            f"{flag(name)} takes pairs A=B with commas between; not {text!r}."
        ) from None


def one_value(given: Given, name: str) -> Any:
    if isinstance(value := given.value(name), list):
        raise ValueError(f"{flag(name)} takes one number, written with a decimal point.")
    return value
