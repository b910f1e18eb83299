"""The commands risk, allocate and control."""

from typing import Any

import numpy as np

import jaxspread as js
from jaxspread._checks import scalar
from jaxspread.allocation.convex.untouched import plain_value
from jaxspread.allocation.plan import after_prevention
from jaxspread.cli import choices, expected, fires
from jaxspread.cli.display import note, working
from jaxspread.cli.limits import limits_of, prevention_of
from jaxspread.cli.options import GROUPS, Given
from jaxspread.cli.outputs import Outcome
from jaxspread.cli.runs import initial_of, model_of, node_risks
from jaxspread.cli.study import Study
from jaxspread.io.plans import plan_table, write_plan
from jaxspread.io.results import places, write_nodes, write_table
from jaxspread.risk import least_discount

_SHOWN = 10
_MOST_STEPS = 1_000_000


def _size(net: js.Network) -> dict[str, int]:
    return {"nodes": net.n, "edges": len(net.source)}


def _timing(objective: Any) -> dict[str, Any]:
    if isinstance(objective, js.GrowthRate):
        return {"objective": "growth rate"}
    names = ("aggregate", "discount_rate", "stages", "steps_per_stage", "step", "discount")
    return {name: getattr(objective, name) for name in names if hasattr(objective, name)}


def risk(study: Study, given: Given) -> Outcome:
    net, where = study.net, study.where
    with working("Computing the risk"):
        objective = study.objective = choices.objective_of(study, given)
        if isinstance(objective, js.GrowthRate):
            growth = plain_value(net, objective)
            return Outcome(_size(net) | {"growth_rate": growth, "dies_out": growth < 0})
        impact, each = node_risks(net, objective)
        if np.isinf(each).any():
            limit = least_discount(net, objective)
            remedy = f"--discount below {limit:.6g}"
            if "discount" not in given:
                staged = isinstance(objective, js.StagedRisk)
                rate = -np.log(limit) / objective.step if staged else limit
                remedy = f"--discount-rate above {rate:.6g}"
            raise ValueError(f"The risk is infinite: spread outgrows the discount. Use {remedy}.")
    worst = [
        {
            "node": study.name(node),
            **places(where, node),
            "impact": impact[node],
            "risk": each[node],
        }
        for node in np.argsort(-each, kind="stable")[:_SHOWN]
    ]
    value = each.max() if objective.aggregate == "max" else each.sum()
    return Outcome(
        {"risk": value, **_size(net), **_timing(objective), "riskiest": worst},
        table=lambda path: write_nodes(path, where, {"impact": impact, "risk": each}),
        picture=lambda: js.plot.impact(where, objective),
        saved=where,
    )


def simulates(study: Study, given: Given) -> bool:
    """Whether `allocate` plans on simulated outbreaks, and so checks its own plan."""
    return fires.applies(study, given) or expected.wanted(given)


def allocate(study: Study, given: Given) -> Outcome:
    if fires.applies(study, given):
        return fires.allocate(study, given)
    limits = given.pick("total_budget", "risk_cap")
    if not limits and "budget" not in given:
        raise ValueError("Give --budget, --total-budget or --risk-cap.")
    if expected.wanted(given):
        return expected.allocate(study, given)
    expected.refuse_own(given)
    if "compare" in given:
        given.refuse(["robust", "spread"], "with --compare, but for --objective expected")
    net, where = study.net, study.where
    resources = choices.resources_of(study, given)
    with working("Allocating"):
        uncertainty = choices.uncertainty_of(study, given)
        worst = None if uncertainty is None else uncertainty.envelope(net)
        objective = study.objective = choices.objective_of(study, given, worst)
        if "budget" in given:
            limits["budget"] = choices.budget_of(given, getattr(objective, "stages", 1), "stages")
        problem, solver = (net, objective, resources), choices.solver_of(study, given, resources)
        if "baseline" in given:
            plan = js.baseline(*problem, given["baseline"], **limits, **given.pick("max_sites"))
        else:
            sites = given.pick("sparsify", "max_sites", "time_limit")
            sites |= {"limits": limits_of(study, given), "prevention": prevention_of(study, given)}
            plan = js.allocate(*problem, uncertainty=uncertainty, solver=solver, **limits, **sites)
        study.plan = plan
        summary = {
            name: getattr(plan, name) for name in ("status", "risk", "spent", "sites", "gap")
        }
        if uncertainty is None:
            summary["risk_without_plan"] = plain_value(net, objective)
        else:
            summary["nominal_risk"] = plain_value(plan.network, after_prevention(objective, plan))
            summary["nominal_risk_without_plan"] = plain_value(net, objective)
        summary |= {"solver": plan.solver, **_size(net), **_timing(objective)}
        if np.isfinite(plan.horizon):
            summary["looks_ahead"] = plan.horizon
        if net.background is not None and net.background.any():
            note(
                "Risk leaves out the background of infection from outside, so this plan buys "
                "nothing for its sake. --objective expected counts it."
            )
        if plan.advice:
            note(plan.advice.replace("ExpectedCost", "--objective expected (ExpectedCost)"))
        bought = plan_table(plan, where, objective).nlargest(_SHOWN, "spent")
        summary["largest_purchases"] = bought.to_dict("records")
        summary |= _extras(study, given, problem, limits, solver)
    return Outcome(
        summary,
        table=lambda path: write_plan(path, plan, where, objective),
        picture=lambda: js.plot.plan(where, plan, objective),
        saved=plan,
    )


def _extras(study: Study, given: Given, problem: tuple, limits: dict, solver: Any) -> dict:
    found: dict[str, Any] = {}
    few = given.pick("max_sites")
    if "compare" in given and problem[2].cost_model.shares:
        found["baselines"] = expected.compared(study, problem, **limits, **few)
    elif "compare" in given:
        methods = GROUPS["allocate"]["baseline"].kind
        plans = {method: js.baseline(*problem, method, **limits, **few) for method in methods}
        found["baselines"] = [
            {"method": method, "risk": plan.risk, "spent": plan.spent, "sites": plan.sites}
            for method, plan in plans.items()
        ]
    if "curve" in given:
        budgets = np.atleast_1d(given.numbers("curve"))
        curve = js.risk_curve(*problem, budgets, total="total_budget" in given, solver=solver)
        names = ("budget", "risk", "spent", "marginal_value", "status")
        found["curve"] = [{n: getattr(curve, n)[k] for n in names} for k in range(len(budgets))]
        study.curve = curve
    if "sensitivity" in given:
        result = js.sensitivity(*problem, solver=solver, **limits)
        if "risk_cap" not in limits:
            found["marginal_value"] = np.asarray(result.marginal_value).tolist()
        found["rates_that_matter"] = result.top(_SHOWN).to_dict("records")
    return found


def control(study: Study, given: Given) -> Outcome:
    import pandas as pd

    if "budget" not in given:
        raise ValueError("Give --budget, the most to spend at each step.")
    given.refuse(["growth_rate"], "on control, which needs a risk")
    if "stochastic" not in given:
        given.refuse(["seed"], "without --stochastic")
    resources = choices.resources_of(study, given)
    uncertainty = choices.uncertainty_of(study, given) if "spread" in given else None
    worst = None if uncertainty is None else uncertainty.envelope(study.net)
    settled = Given({"stages": 1} | given, aggregate="total")
    objective = choices.objective_of(study, settled, worst, staged=True)
    if study.objective is None:
        study.objective = objective
    steps = int(scalar("steps", given.get("steps", 100), 1, _MOST_STEPS))
    trace = study.trace = js.control(
        study.net,
        objective,
        resources,
        initial_of(study, given, objective),
        budget=choices.budget_of(given, steps, "steps"),
        steps=steps,
        key=given.get("seed", 0) if "stochastic" in given else None,
        model=model_of(study, given),
        solver=choices.solver_of(study, Given({"solver": "interior-point"} | given), resources),
        uncertainty=uncertainty,
        **given.pick("sparsify", "max_sites"),
    )
    names = ("time", "spent", "sites", "infected", "cost", "risk", "bound", "gap")
    frame = pd.DataFrame({"step": np.arange(trace.steps), **{n: getattr(trace, n) for n in names}})
    shown = np.unique(np.linspace(0, trace.steps - 1, _SHOWN).astype(int))
    summary = {
        "steps": trace.steps,
        "spent": trace.spent.sum(),
        "risk": trace.risk[-1],
        "gap": trace.gap.max(),
        "gamma_m": trace.gamma_m,
        "estimated_turn": trace.estimated_turn,
        "observed_turn": trace.observed_turn,
        **_timing(objective),
        "trace": frame.iloc[shown].to_dict("records"),
    }
    return Outcome(
        summary,
        table=lambda path: write_table(path, frame),
        picture=lambda: js.plot.control(trace),
        saved=trace,
    )
