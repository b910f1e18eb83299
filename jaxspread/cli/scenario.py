"""Scenario files: the commands' options as TOML, run in turn on one input."""

import tomllib
from pathlib import Path
from typing import Any

from jaxspread.cli.options import GROUPS, INPUT, Given, Option
from jaxspread.cli.outputs import Outcome, check_outputs, write_outputs
from jaxspread.cli.session import STEPS, open_for, refuse_idle, run_step
from jaxspread.io.messages import nearest
from jaxspread.io.source import check_bytes, read_source

_OUT = {"out": Option(Path, "", many=True)}
_SECTIONS = {
    "input": {"file": Option(Path, "")}
    | {k: v for group in INPUT for k, v in GROUPS[group].items()},
    "objective": GROUPS["objective"],
    "resources": GROUPS["resources"] | GROUPS["treatments"],
    **{step: GROUPS[step] | _OUT for step in STEPS},
    "report": _OUT,
}
_SECTIONS["forecast"] |= GROUPS["fit"]
_SECTIONS["simulate"] |= GROUPS["planned"]
_SECTIONS["allocate"] |= GROUPS["treatments"] | GROUPS["simulate"]
_MAY_BE_FILES = {"fuel_factors", "cost", "outbreak", "delta", "tie", "price_ha", "wind_adjustment"}
_MAY_BE_FILES |= {"heading", "length_to_breadth", "wind_ms", "wind_kmh", "wind_from"}
_WORDS = {bool: "true or false", int: "a whole number", float: "a number", Path: "a file's name"}


def run_scenario(path: Path) -> dict:
    sections = _read(path)
    steps = [step for step in STEPS if step in sections]
    if "file" not in sections.get("input", {}) or not steps:
        raise ValueError(
            f'{path} needs [input] with file = "...", and at least one of '
            f"{', '.join(f'[{step}]' for step in STEPS)}."
        )
    if "resources" in sections and not {"allocate", "control"} & set(steps):
        raise ValueError(f"{path}: [resources] has no effect without [allocate] or [control].")
    wanted = [(name, file) for name, keys in sections.items() for file in keys.pop("out", [])]
    settings = {f"[{name}] {k}": v for name, keys in sections.items() for k, v in keys.items()}
    shared = Given(input=str(sections["input"].pop("file")))
    for name in ("input", "objective", "resources"):
        shared |= sections.get(name, {})
    givens = {step: Given(shared | sections[step]).check() for step in steps}
    study = open_for(givens, shared)
    refuse_idle(set(steps), study, Given(shared | sections.get("allocate", {})))
    check_outputs(wanted, study, list(givens.values()))
    outcomes: dict[str, Outcome] = {}
    for step, given in givens.items():
        if list(outcomes)[-1:] == ["forecast"]:
            study.report = None  # The forecast's own page would leave out what follows.
        outcomes[step] = run_step(step, study, given)
    summary = {step: outcome.summary for step, outcome in outcomes.items()}
    outcomes["report"] = Outcome(summary)
    files = write_outputs(
        [(outcomes[name], file) for name, file in wanted], study, str(path), settings
    )
    return summary | {"files": files}


def _read(path: Path) -> dict[str, dict[str, Any]]:
    source = read_source(path)
    check_bytes(source.name, len(source.data), 2**24)
    try:
        document = tomllib.loads(source.text().read())
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    sections: dict[str, dict[str, Any]] = {}
    for name, keys in document.items():
        if name not in _SECTIONS or not isinstance(keys, dict):
            hint = _home(name) or nearest(name, _SECTIONS) or f" They are {', '.join(_SECTIONS)}."
            raise ValueError(f"{path}: {name!r} is not a section.{hint}")
        sections[name] = {}
        for written, value in keys.items():
            key, place = written.replace("-", "_"), f"{path}: {written!r} in [{name}]"
            if key not in _SECTIONS[name]:
                valid = _SECTIONS[name]
                hint = _home(key) or nearest(key, valid) or f" The keys are {', '.join(valid)}."
                raise ValueError(f"{place} is not known.{hint}")
            option = _SECTIONS[name][key]
            if value is not False or option.kind is not bool:
                sections[name][key] = _convert(place, key, option, value, path.parent)
    return sections


def _home(key: str) -> str:
    homes = [f"[{name}]" for name, keys in _SECTIONS.items() if key in keys]
    return f" It belongs in {' or '.join(homes)}." if homes else ""


def _convert(place: str, key: str, option: Option, value: Any, folder: Path) -> Any:
    """A TOML value as the command line would give it, with paths taken from `folder`."""
    kind = option.kind
    if isinstance(value, dict) and key in ("columns", "fuel_factors"):
        value = ",".join(f"{a}={b}" for a, b in value.items())
    if option.many:
        single = option._replace(many=False)
        items = value if isinstance(value, list) else [value]
        return [_convert(place, key, single, item, folder) for item in items]
    if key == "header" and isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(kind, tuple) and value in kind:
        return value
    if kind is str and not isinstance(value, bool | dict):
        text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
        is_file = key in _MAY_BE_FILES and (folder / text.split("#")[0]).is_file()
        return str(folder / text) if is_file else text
    if kind is Path and isinstance(value, str):
        return folder / Path(value).expanduser()
    if type(value) is kind or (kind is float and type(value) is int):
        return kind(value)
    wanted = _WORDS.get(kind) or (
        "a number or text" if kind is str else f"one of {', '.join(kind)}"
    )
    raise ValueError(f"{place} must be {wanted}, not {value!r}.")
