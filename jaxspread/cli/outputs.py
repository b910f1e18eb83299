"""The files that a command writes, chosen by their suffixes."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jaxspread as js
from jaxspread.cli.display import NOTES, note, plain, working
from jaxspread.cli.options import Given
from jaxspread.cli.study import Study
from jaxspread.io.archive import save
from jaxspread.io.atomic import destination, replacing
from jaxspread.io.geography import CELL2FIRE, check_mappable
from jaxspread.io.results import MAPS, TABLES

_PICTURES = (".png", ".svg", ".pdf")
_ALWAYS = (".html", ".json")
_FORMATS = {
    "risk": (*TABLES, *MAPS, *_PICTURES, ".npz", *_ALWAYS),
    "allocate": (*TABLES, *MAPS, *_PICTURES, ".npz", *_ALWAYS),
    "simulate": (*TABLES, *MAPS, *_PICTURES, *_ALWAYS),
    "calibrate": (*TABLES, *_PICTURES, ".npz", *_ALWAYS),
    "forecast": (*TABLES, *_PICTURES, ".npz", *_ALWAYS),
    "control": (*TABLES, *_PICTURES, ".npz", *_ALWAYS),
}


class Outcome(NamedTuple):
    """What a command found: figures to print, and what goes into each kind of file."""

    summary: dict[str, Any]
    table: Callable[[Path], Any] | None = None
    picture: Callable[[], Any] | None = None
    saved: Any = None
    cell2fire: Callable[[Path], Any] | None = None


def check_outputs(wanted: list[tuple[str, Any]], study: Study, givens: Sequence[Given]) -> None:
    """Refuse, before any work, a (command, path) that could not be written or is an input."""
    values = [value for given in givens for value in given.values()]
    names = [str(value) for value in values if isinstance(value, str | Path)]
    inputs = {Path(part).expanduser().resolve() for n in names for part in (n, n.split("#")[0])}
    taken = set()
    for command, path in wanted:
        suffix, allowed = Path(path).suffix.lower(), _FORMATS.get(command, _ALWAYS)
        if command == "risk" and any("growth_rate" in given for given in givens):
            allowed = _ALWAYS
        if suffix not in allowed:
            raise ValueError(f"{command} cannot write {path}. End it in {', '.join(allowed)}.")
        check_mappable(suffix, study.where)
        if _for_cell2fire(path):
            _check_cell2fire(command, path, study, givens)
        if suffix in MAPS and isinstance(study.where, js.Landscape) and not study.where.crs:
            note("No file gives a coordinate system, so the maps name none. Set --crs for a GIS.")
        if (target := destination(path)) in inputs or target in taken:
            cause = "is written twice" if target in taken else "is one of the inputs"
            raise ValueError(f"{path} {cause}. Choose another name for the result.")
        taken.add(target)


def _for_cell2fire(path: Path | str) -> bool:
    return str(path).lower().endswith(CELL2FIRE)


def _check_cell2fire(command: str, path: Path, study: Study, givens: Sequence[Given]) -> None:
    if command != "allocate" or getattr(study.where, "model", None) is None:
        raise ValueError(f"{path} lists firebreaks, so it needs allocate with a --fire-model.")
    if any("treat_as" in given or given.get("efficacy", 1) != 1 for given in givens):
        raise ValueError(
            f"{path} lists cells that cannot burn, but these treatments only slow fire. Write a "
            ".tif, and change the fuel where its band 'treated' is 1."
        )


def write_outputs(
    wanted: list[tuple[Outcome, Any]], study: Study, name: str, settings: dict[str, Any]
) -> list[str]:
    """Write every file or none, and return their names. A report shows `name` and `settings`."""
    paths = [path for _, path in wanted]
    if not paths:
        return []
    with working("Writing"), replacing(paths) as parts:
        for (outcome, path), part in zip(wanted, parts, strict=True):
            suffix = part.suffix.lower()
            if suffix == ".json":
                part.write_text(json.dumps(plain(outcome.summary | {"notes": NOTES}), indent=2))
            elif suffix == ".html":
                _report(part, study, name, settings)
            elif _for_cell2fire(path):
                if outcome.cell2fire is None:
                    raise ValueError(
                        f"{path} lists whole cells. Leave out --beta-min to buy those."
                    )
                outcome.cell2fire(part)
            elif suffix == ".npz":
                save(part, outcome.saved)
            elif suffix in _PICTURES and outcome.picture:
                js.plot.save(outcome.picture(), part)
            elif outcome.table:
                outcome.table(part)
    return list(map(str, paths))


def _report(path: Path, study: Study, name: str, settings: dict[str, Any]) -> None:
    def text(value: Any) -> str:
        return "yes" if value is True else ", ".join(value) if isinstance(value, list) else value

    title, shown = f"jaxspread report: {Path(name).name}", {k: text(v) for k, v in settings.items()}
    if study.report is not None:
        study.report(path, title, shown)
        return
    results = ("objective", "plan", "runs", "curve", "fit", "trace", "comparison")
    js.plot.report(
        path,
        study.where,
        title=title,
        notes=[said for said in NOTES if study.fit is None or said not in study.fit.notes],
        settings=shown,
        **{result: getattr(study, result) for result in results},
    )
