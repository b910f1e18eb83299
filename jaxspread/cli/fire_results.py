"""A season of fires in a planner's terms: hectares, hours and money."""

import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspread.allocation.plan import Plan
from jaxspread.allocation.treatments import Treatments
from jaxspread.cli.display import NOTES
from jaxspread.cli.options import Given
from jaxspread.cli.outputs import Outcome
from jaxspread.cli.study import Study
from jaxspread.cli.values import one_value, table_options
from jaxspread.dynamics.fires import Fires, standard_error
from jaxspread.io import firebreaks
from jaxspread.io.landscapes import read_aligned
from jaxspread.io.results import write_nodes
from jaxspread.network.fire.layers import Floats, Mask, layer
from jaxspread.network.landscape import Landscape

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CASES = ("No plan", "With plan")
_SHOWN = 10
_WORST = 0.05  # the share of fires that are called the worst
_Z = 1.96  # standard errors in a 95% interval


def price_of(land: Landscape, given: Given) -> Floats | float:
    """The price of a hectare, as a number or a grid in which no data is NaN."""
    price = one_value(given, "price_ha")
    return read_aligned(land, price, **table_options(given)) if isinstance(price, str) else price


def simulated(
    study: Study, given: Given, land: Landscape, treated: Mask | None, fires: list[Fires]
) -> Outcome:
    summary = _season(land, fires)
    if treated is not None:
        summary = {"hectares_treated": treated.sum() * (land.hectares or 0), **summary}
    maps = firebreaks.maps_of(land, fires[0], fires[1] if treated is not None else None)
    if study.report is None:
        _report(study, land, treated, fires, summary)
    return Outcome(
        summary, lambda path: write_nodes(path, land, maps), lambda: _picture(land, treated, fires)
    )


def planned(
    study: Study,
    given: Given,
    treatments: Treatments,
    plan: Plan,
    treated: Mask,
    fires: list[Fires],
    rivals: list[dict] | None,
) -> Outcome:
    land, (before, after) = treatments.land, fires
    if "price_ha" in given and "budget_ha" in given:  # The search counted cells.
        treatments = copy.copy(treatments)
        each = layer("price_ha", price_of(land, given), treated.reshape(land.shape))
        treatments.price = each * (land.hectares or 0)
    breaks = firebreaks.break_table(treatments, treated, before)
    share = given.get("worst_share", 1.0)
    summary = {
        "status": plan.status,
        "hectares_treated": breaks["hectares"].sum(),
        "spent": breaks["spent"].sum(),
        "sites": plan.sites,
        "breaks": len(breaks),
        "risk": _worst(after.loss, share),
        "risk_error": _worst_error(after.loss, share),
        "risk_without_plan": _worst(before.loss, share),
        **_season(land, fires),
        "largest_breaks": breaks.head(_SHOWN).to_dict("records"),
    }
    if rivals is not None:
        summary["baselines"] = rivals
    _report(study, land, treated, fires, summary, priced="price_ha" in given)
    return Outcome(
        summary,
        table=lambda path: firebreaks.write_treatments(path, treatments, plan, before, after),
        picture=lambda: _picture(land, treated, fires),
        saved=plan,
        cell2fire=lambda path: firebreaks.write_cell2fire(path, treatments, treated),
    )


def _season(land: Landscape, fires: list[Fires]) -> dict[str, Any]:
    """Means for one fire. Loss is left out where it is just the hectares."""
    valued = not np.allclose(fires[0].loss, fires[0].hectares, rtol=1e-6, atol=0)
    measures = ["hectares", "loss"] if valued else ["hectares"]
    rows: list[dict[str, Any]] = [{"case": case} for case in _CASES[: len(fires)]]
    summary: dict[str, Any] = {"hours": fires[0].hours, "runs": len(fires[0].loss)}
    summary["weather_scenarios"] = 1 if land.weights is None else len(land.weights)
    for name in measures:
        values = [getattr(one, name) for one in fires]
        for row, each in zip(rows, values, strict=True):
            row |= {name: each.mean(), f"{name}_error": standard_error(each)}
            row[f"{name}_in_worst_5%"] = _worst(each, _WORST)
        if len(fires) > 1:
            saved = values[0] - values[1]
            mean, margin = saved.mean(), _Z * standard_error(saved)
            interval = {"measure": name, "value": mean, "low": mean - margin, "high": mean + margin}
            summary.setdefault("averted_in_each_fire", []).append(interval)
    return {"outcomes": rows} | summary


def _worst(values: Floats, share: float) -> float:
    """The mean of the largest `share` of the values."""
    return float(_excess(values, share).mean())


def _worst_error(values: Floats, share: float) -> float:
    return standard_error(_excess(values, share))


def _excess(values: Floats, share: float) -> Floats:
    """Terms whose mean is that of the largest `share` (Rockafellar and Uryasev 2000)."""
    level = np.quantile(values, 1 - share, method="inverted_cdf")
    return level + np.maximum(values - level, 0) / share


def _picture(land: Landscape, treated: Mask | None, fires: list[Fires]) -> "Figure":
    from jaxspread.plot.fires import burn_map

    return burn_map(land, dict(zip(_CASES, fires, strict=False)), treated)


def _report(
    study: Study,
    land: Landscape,
    treated: Mask | None,
    fires: list[Fires],
    summary: dict[str, Any],
    priced: bool = False,
) -> None:
    """Give the study its own report, to be drawn only if one is asked for."""

    def write(path: Path, title: str, settings: dict[str, Any]) -> Path:
        from jaxspread.plot.fires import write_report
        from jaxspread.plot.style import number

        cards = [
            (f"{name.capitalize()} a fire: {row['case'].lower()}", number(row[name], 3), error)
            for name in ("hectares", "loss")
            for row in summary["outcomes"]
            if name in row and (error := f"standard error {number(row[f'{name}_error'], 2)}")
        ]
        if treated is not None:
            price = f"for {number(summary['spent'])}" if priced else ""
            cards.append(("Hectares treated", number(summary["hectares_treated"]), price))
        about = (
            f"{summary['runs']:,} simulated fires of {summary['hours']:g} h, each from a random "
            f"ignition, on {land.shape[0]} × {land.shape[1]} cells of {land.hectares:.3g} ha. "
            "Means are for one fire, and intervals are 95%."
        )
        if "status" in summary:
            about += " The plan comes from a search on other fires, and may not be the best."
        tables = {
            name.replace("_", " ").capitalize(): rows
            for name, rows in summary.items()
            if isinstance(rows, list)
        }
        picture = _picture(land, treated, fires)
        return write_report(path, title, about, cards, picture, tables, NOTES, settings)

    study.report = write
