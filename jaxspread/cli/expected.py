"""The command allocate, for the cost of outbreaks as they really happen."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxspread as js
from jaxspread._checks import scalar
from jaxspread.allocation.plan import Z_95
from jaxspread.allocation.uncertainty import Uncertainty
from jaxspread.cli import choices
from jaxspread.cli.display import note
from jaxspread.cli.options import Given
from jaxspread.cli.outputs import Outcome
from jaxspread.cli.runs import model_of, shares_of
from jaxspread.cli.study import Study
from jaxspread.dynamics.compartments import Model, as_model
from jaxspread.io.plans import plan_table, write_plan
from jaxspread.learning.onward import RESTARTED

if TYPE_CHECKING:
    from pandas import DataFrame

_SHOWN = 20
_CONVEX: tuple[str, ...] = (
    "aggregate",
    "growth_rate",
    "discount",
    "step",
    "steps_per_stage",
    "no_tail",
    "baseline",
)
_CONVEX += ("solver", "tol", "curve", "sensitivity")
_OWN = ("per", "worst_share", "stage_length", "effort")
# An outbreak that need not end is followed for this many recovery times, or rows of its record.
_RECOVERIES, _ROWS = 20, 12
# A fit gives up to this many futures, with no more than this many rates among them.
_DRAWS, _LEAST_DRAWS, _DRAWN_RATES = 1000, 32, 4_000_000


def wanted(given: Given) -> bool:
    """Whether the options ask for a plan on simulated outbreaks."""
    if "objective" in given:
        return given["objective"] == "expected"
    shares = given.get("cost_model") in ("whole", "doses")
    return bool(given.pick(*_OWN)) or (shares and not given.pick(*_CONVEX, "discount_rate"))


def refuse_own(given: Given) -> None:
    """Refuse the options that only a plan on simulated outbreaks would use."""
    given.refuse(_OWN, "without --objective expected")


def allocate(study: Study, given: Given) -> Outcome:
    """Search for the plan, and say what it averts."""
    unused = *_CONVEX, "regions", "outbreak_min", "points", "mean_field"
    given.refuse(unused, "with --objective expected")
    if "objective" not in given:
        note("Chose --objective expected: the plan is for the mean cost of simulated outbreaks.")
    limits = given.pick("total_budget", "risk_cap")
    if "budget" in given:
        limits["budget"] = choices.budget_of(given, given.get("stages", 1), "stages")
    model = _model(study, given)
    until = _until(study, given, model)
    uncertainty = _uncertainty(study, given, until)
    goal = study.objective = _goal(study, given, model, until)
    problem = study.net, goal, choices.resources_of(study, given)
    shared = {"uncertainty": uncertainty, **limits, **given.pick("max_sites")}
    plan = study.plan = js.allocate(
        *problem, **shared, solver=choices.search_of(given), **given.pick("sparsify", "time_limit")
    )
    summary = _summary(study, goal, plan)
    if "compare" in given:
        options = {"key": given.get("seed", 0), **given.pick("runs")}
        summary["baselines"] = compared(study, problem, **shared, **options)
    where = study.where
    return Outcome(
        summary,
        table=lambda path: write_plan(path, plan, where, goal),
        picture=lambda: js.plot.plan(where, plan, goal),
        saved=plan,
    )


def compared(study: Study, problem: tuple, **options: Any) -> list[dict]:
    """The rules of thumb, with each one's excess over the study's plan. The report shows them."""
    study.comparison = js.compare(*problem, plans={"this plan": study.plan}, **options)
    return rows_of(study.comparison)


def rows_of(comparison: "DataFrame") -> list[dict]:
    """What `compare` gave, for a summary."""
    names = {"risk": "risk", "error": "error", "difference": "more_than_plan"}
    names |= {name: name for name in ("low", "high", "spent", "sites")}
    table = comparison[list(names)].rename(columns=names)
    return table.rename_axis("method").reset_index().to_dict("records")


def _model(study: Study, given: Given) -> Model:
    own = study.fit is not None or isinstance(study.where, js.Landscape)
    if not own and not given.pick("model", "immunity", "latent"):
        note("Chose --model sir, in which nobody is infected twice.")
        given = Given(given, model="sir")
    return as_model(model_of(study, given))


def _until(study: Study, given: Given, model: Model) -> float:
    """When the runs end: as given, or with the outbreak if it is sure to end."""
    net = study.net
    if "until" in given:
        return float(scalar("until", given["until"], open_low=True))
    if study.fit is not None:
        until, why = _ROWS * study.fit.observations.step, f"{_ROWS} rows past the record"
    elif net.temporal and net.interval and not net.periodic:
        until, why = net.snapshots * net.interval, "the end of the last snapshot"
    elif given.get("discount_rate") or not (
        getattr(model, "reinfects", True) or net.background is not None or net.temporal
    ):
        return math.inf
    else:
        until = choices.rounded(_RECOVERIES / choices.usual_rate(net), math.ceil)
        why = "since an outbreak here may never end"
    note(f"Chose --until {until:g}, {why}.")
    return until


def _uncertainty(study: Study, given: Given, until: float) -> Uncertainty | None:
    """From a fit, futures to draw from; the study's network becomes that of the rows to come."""
    if study.fit is None or "spread" in given or given.get("robust") == "intervals":
        return choices.uncertainty_of(study, given)
    if given.get("robust") == "worst":
        raise ValueError(
            "With --objective expected each run takes one draw of the fit. To plan for the worst "
            "of them, give --worst-share 0.1 in place of --robust worst."
        )
    given.refuse(["level"], "on draws")
    steps = math.ceil(until / study.fit.observations.step - 1e-9)
    study.use(study.fit.ahead(steps))
    count = int(np.clip(_DRAWN_RATES // (steps * len(study.net.source) + 1), _LEAST_DRAWS, _DRAWS))
    note(f"Each run takes one of {count} futures drawn from the fit.")
    return study.fit.draws(count, given.get("seed", 0), "mean", steps=steps)


def _goal(study: Study, given: Given, model: Model, until: float) -> js.ExpectedCost:
    net, start = study.net, _start(study, given)
    if net.population is None or "cost" in given or "cost" in (study.nodes or ()):
        cost = choices.node_values(study, given, "cost")
        if net.population is not None:
            note("With --objective expected, a node's cost is that of each person infected there.")
    else:
        cost = np.ones(net.n)
    options = given.pick("per", "discount_rate", "worst_share", "stages", "stage_length")
    if given.get("stages", 1) > 1 and "stage_length" not in given and net.interval is None:
        raise ValueError("--stages needs --stage-length, the time between one and the next.")
    return js.ExpectedCost(cost, model=model, until=until, **start, **options)


def _start(study: Study, given: Given) -> dict[str, object]:
    """How the outbreaks begin, as arguments of `ExpectedCost`."""
    net, fit, start = study.net, study.fit, dict[str, object](shares_of(study, given))
    named = given.pick("outbreak", "start_at") or "outbreak" in (study.nodes or ())
    if "initial" in given and given["initial"] != "outbreak":
        given.refuse(["outbreak", "start_at"], "with --initial")
        initial = study.column(given, "initial", study.nodes)
        return start | {"outbreak": initial, "sources": given.get("starts", "each")}
    if fit is not None and not named:
        given.refuse(["starts"], "on an outbreak that goes on from a record")
        note("The outbreak goes on from the last row of the record.")
        if fit.settings.compartments.infectious_shape != 1:
            note(RESTARTED)
        return {**shares_of(study, given, resumed=True), "outbreak": fit.state, "sources": "each"}
    outbreak = np.broadcast_to(choices.node_values(study, given, "outbreak"), net.n)
    together = len(given.get("start_at", ())) > 1 or "initial" in given
    sources = given.get("starts", "each" if together else "one")
    if sources == "one" and net.population is not None:
        outbreak = outbreak * net.population  # It is given for each person.
    return start | {"outbreak": outbreak, "sources": sources}


def _summary(study: Study, goal: js.ExpectedCost, plan: js.Plan) -> dict[str, object]:
    benefit, net = plan.benefit, study.net
    assert benefit is not None
    summary: dict[str, object] = {"status": plan.status, "spent": plan.spent, "sites": plan.sites}
    if plan.doses is not None:
        summary["doses"] = int(plan.doses.sum())
    cases = "cells_burned" if isinstance(study.where, js.Landscape) else "cases"
    averted = "cells_saved" if isinstance(study.where, js.Landscape) else "cases_averted"
    summary |= {f"{cases}_without_plan": benefit.cases_without, f"{cases}_with_plan": benefit.cases}
    summary |= _interval(
        averted, benefit.cases_without - benefit.cases, benefit.cases_averted_error
    )
    summary |= {"risk_without_plan": benefit.risk_without, "risk": plan.risk}
    summary["risk_error"] = plan.risk_error
    if benefit.risk_without != benefit.cases_without:
        summary |= _interval("risk_averted", benefit.averted, benefit.averted_error)
    summary |= {"runs": benefit.runs, "model": goal.model.name, "solver": plan.solver}
    summary |= {"until": goal.until if goal.until < math.inf else None}
    summary |= {"nodes": net.n, "edges": len(net.source)}
    note(
        f"Figures are means over {benefit.runs:,} outbreaks that the search never saw, and low to "
        "high is a 95% interval. The plan is not proven to be the best."
    )
    bought = plan_table(plan, study.where, goal).nlargest(_SHOWN, "spent")
    return summary | {
        "largest_purchases": _without(bought, ["rate", "rate_before", "rate_after"], plan)
    }


def _without(bought: "DataFrame", rates: Sequence[str], plan: js.Plan) -> list[dict]:
    """The purchases; of nodes that are tied, with no word of `rates`, which say little there."""
    nodes = plan.group_spend is not None and (bought["kind"] == "node").all()
    return (bought.drop(columns=list(rates)) if nodes else bought).to_dict("records")


def _interval(name: str, mean: float, error: float) -> dict[str, float]:
    return {name: mean, f"{name}_low": mean - Z_95 * error, f"{name}_high": mean + Z_95 * error}
