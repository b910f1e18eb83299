"""Every option, once, for the command line and for scenario files.

Each module here declares `GROUPS` of options and the `COMMANDS` that take them. An option is
refused without one of those that it `NEEDS`, or with one that it `EXCLUDES`.
"""

from typing import Any

from jaxspread.cli.options import fitting, inputs, landscape, planning, simulation
from jaxspread.cli.options.option import INPUT, Option

__all__ = ["COMMANDS", "GROUPS", "INPUT", "Given", "Option", "flag"]

_TOPICS = (inputs, landscape, planning, simulation, fitting)
GROUPS = {name: group for topic in _TOPICS for name, group in topic.GROUPS.items()}
COMMANDS = {name: command for topic in _TOPICS for name, command in topic.COMMANDS.items()}
_NEEDS = [rule for topic in _TOPICS for rule in topic.NEEDS.items()]
_EXCLUDES = [rule for topic in _TOPICS for rule in topic.EXCLUDES.items()]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


class Given(dict):
    """The options that the user set."""

    def pick(self, *names: str) -> dict[str, Any]:
        return {name: self[name] for name in names if name in self}

    def flags(self) -> dict[str, Any]:
        """The options as they are typed, without the input."""
        return {flag(name): value for name, value in self.items() if name != "input"}

    def refuse(self, names: Any, reason: str) -> None:
        for name in names:
            if name in self:
                raise ValueError(f"{flag(name)} has no effect {reason}. Leave it out.")

    def check(self) -> "Given":
        for name, needed in _NEEDS:
            if not self.pick(*needed):
                self.refuse([name], f"without {' or '.join(map(flag, needed))}")
        for name, excluded in _EXCLUDES:
            if name in self:
                self.refuse(excluded, f"with {flag(name)}")
        return self

    def value(self, name: str) -> Any:
        """An option as a number or a list of them, if it is written so; else as it is."""
        try:
            numbers = [float(part) for part in str(self[name]).split(",")]
        except (KeyError, ValueError):
            return self.get(name)
        return numbers if len(numbers) > 1 else numbers[0]

    def numbers(self, name: str) -> Any:
        if isinstance(value := self.value(name), str):
            raise ValueError(f"{flag(name)} takes a number, or several as 1,2.5,4; not {value!r}.")
        return value
