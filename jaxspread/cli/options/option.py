"""How an option and a command are declared."""

from typing import Any, NamedTuple


class Option(NamedTuple):
    """`kind` is a type, or the words to choose from. `many` options may be repeated."""

    kind: Any
    help: str
    many: bool = False


class Command(NamedTuple):
    """A command's line in the help, and the groups of options that it takes."""

    about: str
    groups: tuple[str, ...]


INPUT = ("network", "landscape", "tables")
