"""The commands allocate and simulate on a landscape that has real rates of spread."""

import dataclasses
import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

import jaxspread as js
from jaxspread._checks import scalar, whole
from jaxspread.allocation.treatments import Treatments
from jaxspread.cli import expected, fire_results
from jaxspread.cli.display import note, working
from jaxspread.cli.options import GROUPS, Given
from jaxspread.cli.outputs import Outcome
from jaxspread.cli.study import Study
from jaxspread.cli.values import one_value, table_options
from jaxspread.dynamics.fires import Fires, burn, duration
from jaxspread.io.archive import is_saved, load
from jaxspread.io.firebreaks import read_treated
from jaxspread.io.landscapes import read_aligned
from jaxspread.io.plans import spending
from jaxspread.network.fire.layers import Mask
from jaxspread.network.landscape import Landscape

# Any of these asks for the papers' convex plan or their Markov runs, on the same rates.
_OTHER_WAYS = ("beta_min", "delta_max", "growth_rate")
_SEASON = {"cost", "outbreak", "start_at", "until", "runs", "seed", "front_noise"}
_SEASON |= {"efficacy", "treat_as"}
_SEARCH = {"budget", "risk_cap", "worst_share", "effort", "time_limit", "compare"}
_IMPLIED = {"objective": "expected", "tie": "cells", "cost_model": "whole", "model": "front"}
_IMPLIED |= {"starts": "one"}
_PLANNING = ("resources", "allocate", "treatments")

# Fires are run until they have burned about this many cells, which takes some ten seconds.
_CELLS_BURNED, _PILOT, _FEWEST_FIRES, _MOST_FIRES = 15_000_000, 50, 1000, 20_000
_FEW_IGNITIONS = 25
_ROUNDING = 1e-9  # relative, so that 1 ha is 25 cells of 0.04 ha and not 24


def applies(study: Study, given: Given) -> bool:
    """Whether the command is for a season of fires. If not, its options are refused."""
    real = isinstance(study.where, Landscape) and study.where.model is not None
    other = given.pick(*_OTHER_WAYS) or any(
        given.get(name, _IMPLIED[name]) != _IMPLIED[name] for name in ("objective", "model")
    )
    if not real or other:
        reason = "on a plan that is not of whole cells" if real else "without --fire-model"
        given.refuse(GROUPS["treatments"], reason)
    if real and other and getattr(study.where, "scenarios", None) is not None:
        note("With these options no weather scenario is drawn: their mean rates are taken.")
    return real and not other


def allocate(study: Study, given: Given) -> Outcome:
    _refuse_others(given, ("objective", "simulate", *_PLANNING), _SEARCH | {*GROUPS["treatments"]})
    land, hours = _season(study, given)
    treatments, limits = _treatments(land, given)
    assert land.outbreak is not None
    if (lit := np.count_nonzero(land.outbreak)) <= _FEW_IGNITIONS:
        note(
            f"Fires start in only {lit} of the cells, so the plan may simply fence those in. For "
            "the fires of a whole season, leave out the ignitions, or give a grid of chances."
        )
    goal = js.ExpectedCost(
        land.cost, land.outbreak, land.model, until=hours, **given.pick("worst_share")
    )
    problem = land.network, goal, treatments.resources
    if land.scenarios is not None:
        limits["uncertainty"] = js.Draws(land.scenarios, aggregate="mean", weights=land.weights)
    solver = js.Search(given.get("seed", 0), runs=_FEWEST_FIRES, **given.pick("effort", "connect"))
    with working("Placing the treatments"):
        plan = js.allocate(*problem, solver=solver, **limits, **given.pick("time_limit"))
    study.plan, treated = plan, treatments.treated(plan)
    fires = _burned(given, land, treatments.apply(plan), hours)
    rivals = None
    if "compare" in given:
        rivals = expected.compared(study, problem, key=given.get("seed", 0), **limits)
    return fire_results.planned(study, given, treatments, plan, treated, fires, rivals)


def simulate(study: Study, given: Given) -> Outcome:
    shared = {"worst_share"} if study.plan is not None else set()
    _refuse_others(given, ("objective", "simulate", "planned"), {"plan", *shared})
    land, hours = _season(study, given)
    if "plan" not in given and study.plan is None:
        given.refuse(["treat_as", "efficacy"], "without --plan")
        return fire_results.simulated(study, given, land, None, _burned(given, land, None, hours))
    treatments = Treatments(land, fuel=given.get("treat_as"), **given.pick("efficacy"))
    treated = _planned_cells(study, given, land) & (treatments.site >= 0)
    if "treat_as" not in given and "plan" in given:
        note("The plan's cells are taken as firebreaks. If they become other fuel, set --treat-as.")
    fires = _burned(given, land, treatments.apply(treated), hours)
    return fire_results.simulated(study, given, land, treated, fires)


STEPS = {"allocate": allocate, "simulate": simulate}


def _refuse_others(given: Given, groups: Collection[str], taken: Collection[str]) -> None:
    implied = {name for name, word in _IMPLIED.items() if given.get(name) == word}
    idle = {name for group in groups for name in GROUPS[group]} - {*_SEASON, *taken, *implied}
    given.refuse(sorted(idle), "on a season of fires, in which whole cells or stands are treated")


def _season(study: Study, given: Given) -> tuple[Landscape, float]:
    """The landscape with the costs and ignitions that the options give, and a fire's hours."""
    land = study.where
    assert isinstance(land, Landscape)
    if is_saved(given["input"]):
        for name in given.pick("cost", "outbreak"):
            if isinstance(value := one_value(given, name), str):
                raise ValueError(f"A saved landscape takes only a number as --{name}.")
            land = dataclasses.replace(land, **{name: scalar(name, value) * land.burnable})
    if "start_at" in given:
        starts = np.bincount([study.node(name) for name in given["start_at"]], None, land.fuel.size)
        if not land.burnable[starts > 0].all():
            raise ValueError("--start-at names a cell that cannot burn. Move it to fuel.")
        land = dataclasses.replace(land, outbreak=starts / starts.sum())
    if "front_noise" in given:
        land = dataclasses.replace(land, model=js.Front(given["front_noise"]))
    if "until" not in given:
        if land.hours is None:
            raise ValueError("Give --until, the number of hours that a fire lasts.")
        note(f"Chose --until {land.hours:g}: each fire lasts as many hours as the weather.")
    study.where = land
    return land, duration(land, given.get("until"))


def _treatments(land: Landscape, given: Given) -> tuple[Treatments, dict[str, Any]]:
    """The sites, and the budget or the cap. Sites are priced in money or else in cells."""
    assert land.hectares is not None
    if len(given.pick("budget", "budget_ha", "risk_cap")) != 1:
        raise ValueError("Give one of --budget-ha, --budget and --risk-cap.")
    limits = {name: one_value(given, name) for name in given.pick("budget", "risk_cap")}
    if "budget_ha" in given:
        limits["budget"] = math.floor(_cells_in(given["budget_ha"], land) * (1 + _ROUNDING))
    in_money = "price_ha" in given and "budget_ha" not in given
    treatments = Treatments(
        land,
        price=fire_results.price_of(land, given) if in_money else 1 / land.hectares,
        stands=_grid(land, given, "stands"),
        untreatable=_grid(land, given, "untreatable"),
        fuel=given.get("treat_as"),
        **given.pick("efficacy"),
    )
    if "budget" in given and not in_money:
        note(f"With no --price-ha, --budget counts cells, each of {land.hectares:.3g} ha.")
    return treatments, limits


def _cells_in(text: str, land: Landscape) -> float:
    assert land.hectares is not None
    share = text.strip().endswith("%")
    try:
        number = float(text.strip().removesuffix("%"))
    except ValueError:
        raise ValueError(
            f"--budget-ha takes hectares or a share such as 2%; not {text!r}."
        ) from None
    number = float(scalar("budget_ha", number, 0, 100 if share else math.inf))
    return number / 100 * land.burnable.sum() if share else number / land.hectares


def _grid(land: Landscape, given: Given, name: str) -> np.ndarray | None:
    return read_aligned(land, given[name], **table_options(given)) if name in given else None


def _planned_cells(study: Study, given: Given, land: Landscape) -> Mask:
    plan, path = study.plan, Path(given.get("plan", ""))
    if "plan" in given:
        if not is_saved(path):
            return read_treated(path, land, **table_options(given))
        plan = load(path)
    if not isinstance(plan, js.Plan) or plan.network.n != land.fuel.size or plan.benefit is None:
        raise ValueError(
            f"{path} holds no plan of whole cells on this map. Make one with allocate."
        )
    return spending(plan.network, plan)[1].sum(0) > 0


def _burned(given: Given, land: Landscape, after: Landscape | None, hours: float) -> list[Fires]:
    """The same fires without and with the treatments. The search has seen none of them."""
    key = given.get("seed", 0) + 1
    with working("Burning"):
        runs = given.get("runs")
        if runs is None:
            cells = burn(land, hours, runs=_PILOT, key=key).probability.sum()
            runs = int(
                np.clip(round(_CELLS_BURNED / max(cells, 1), -3), _FEWEST_FIRES, _MOST_FIRES)
            )
        places = [land] if after is None else [land, after]
        return [burn(place, hours, runs=whole("runs", runs, 2), key=key) for place in places]
