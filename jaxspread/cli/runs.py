"""The command simulate."""

import dataclasses
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxspread as js
from jaxspread._checks import per_item, scalar, whole
from jaxspread.cli import choices
from jaxspread.cli.display import note
from jaxspread.cli.options import Given, flag
from jaxspread.cli.outputs import Outcome
from jaxspread.cli.study import Study
from jaxspread.dynamics.compartments import Model, as_compartments, as_model
from jaxspread.dynamics.schedule import phase_limits
from jaxspread.io import load
from jaxspread.io.atomic import destination
from jaxspread.io.results import TABLES, own_labels, suffix_of, write_nodes, write_table
from jaxspread.network.labels import per_node
from jaxspread.network.landscape import Landscape

_PERIODS = ("latent", "immunity", "latent_shape", "infectious_shape")
_RECOVERIES = 20  # A plan for whole outbreaks is checked over this many recovery times.
_MOST_POINTS = 100_000
_FADED = math.log(1e6)  # discount rate times the time by which costs count a millionth


def model_of(study: Study, given: Given) -> str | Model:
    """The model that the options name. What they leave out comes from a fit, if there is one."""
    own = getattr(study.where, "model", None)  # A landscape with real rates of spread has one.
    if own is not None and not given.pick("model", *_PERIODS):
        return js.Front(given["front_noise"]) if "front_noise" in given else own
    usual = "sir" if isinstance(study.where, Landscape) or "latent" in given else "sis"
    model = given.get("model", usual if study.fit is None else study.fit.model)
    if model == "front":
        given.refuse(_PERIODS, "with --model front")
        return js.Front(given["front_noise"]) if "front_noise" in given else js.Front()
    given.refuse(["front_noise"], "without --model front")
    periods = given.pick(*_PERIODS)
    if (
        "model" in given
        and study.fit is not None
        and not as_compartments(study.fit.model, "A fit").plain
    ):
        periods["immunity"], model = as_compartments(model, "A fit").immunity, study.fit.model
    return dataclasses.replace(as_model(model), **periods) if periods else model


def shares_of(study: Study, given: Given, resumed: bool = False) -> dict[str, np.ndarray]:
    """The shares that start immune and exposed, where any do. A fit's hold if it is `resumed`."""
    shares = {}
    for name in ("immune", "exposed"):
        if name in given:
            shares[name] = per_node(
                flag(name), study.column(given, name, study.nodes), study.net, 0, 1
            )
        elif study.fit is not None and (resumed or name == "immune"):
            shares[name] = getattr(study.fit, name)
    return {name: share for name, share in shares.items() if share.any()}


def node_risks(net: js.Network, objective: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each node's impact, and that times its outbreak probability."""
    with jax.enable_x64(True):
        impact = np.asarray(js.impact(net, objective))
    return impact, objective.outbreak * np.where(objective.outbreak > 0, impact, 0)


def initial_of(study: Study, given: Given, objective: Any) -> np.ndarray:
    """The probability that each node is infected at time 0."""
    net = study.net
    if given.get("initial") == "outbreak" or ("starts" in given and "initial" not in given):
        return np.asarray(objective.outbreak)
    if "start_at" in given and "initial" not in given:
        return choices.node_values(study, given, "outbreak")
    if "initial" in given:
        initial = np.asarray(study.column(given, "initial", study.nodes))
        return per_item("initial", initial, net.n, "node")
    if study.fit is not None and not net.temporal:
        note("The outbreak goes on from the last row of the record.")
        return study.fit.state
    spreads = np.bincount(net.source, net.rates()[0].max(axis=0), net.n) > 0
    node = int(np.argmax(np.where(spreads, node_risks(net, objective)[1], -1)))
    note(f"Chose --start-at {study.name(node)}, the riskiest node that can spread an outbreak.")
    return choices.seeded(study, [node])


def _as_planned(study: Study, given: Given) -> Given:
    """The options, with defaults that check a plan on the outbreaks that it was made for."""
    goal, plan, given = study.objective, study.plan, Given(given)
    if isinstance(goal, js.ExpectedCost) and goal.until < math.inf:
        given.setdefault("until", goal.until)
    if plan is None or study.fit is not None or isinstance(goal, js.ExpectedCost):
        return given
    if plan.benefit is not None and not given.pick("model", "immunity"):
        note("Chose --model sir. If the plan was made for another, give it as you did to allocate.")
        given["model"] = "sir"
    summed = getattr(goal, "aggregate", None) == "total"
    if (summed or plan.benefit is not None) and not given.pick("initial", "start_at", "starts"):
        note("Chose --starts one: each run starts at one node, drawn by its chance of an outbreak.")
        given["starts"] = "one"
    return given


def _beginning(study: Study, given: Given, goal: object, objective: Any) -> dict[str, Any]:
    """How the runs begin, as arguments of `js.simulate`. An `ExpectedCost` gives the defaults."""
    if isinstance(goal, js.ExpectedCost) and not given.pick("initial", "start_at"):
        shares = {name: getattr(goal, name) for name in ("immune", "exposed")}
        shares = {name: share for name, share in shares.items() if np.any(share)}
        start = {
            "initial": goal.node_values(study.net)[1],
            "sources": given.get("starts", goal.sources),
        }
        return start | shares | shares_of(study, given)
    initial = initial_of(study, given, objective)
    shares = shares_of(study, given, study.fit is not None and initial is study.fit.state)
    return {"initial": initial, "sources": given.get("starts", "each")} | shares


def _saved_plan(study: Study, path: Any) -> js.Plan:
    plan, net = load(path), study.net
    if not isinstance(plan, js.Plan) or np.ndim(plan.risk) or not plan.ok:
        raise ValueError(f"{path} holds no plan. Save one with allocate --out plan.npz.")
    first = [rates[0] for rates in net.rates()]
    same = plan.network.graph == net.graph
    if same and isinstance(study.where, Landscape):
        # A plan from the library, or from an earlier release, may let fire into the lakes.
        dry = study.where.burnable[net.target] | net.rates()[0].any(0)
        plan = replace(plan, network=plan.network.replace(beta=plan.network.beta * dry))
    if same and plan.group_spend is None:
        planned = zip(plan.network.rates(), (plan.edge_spend, plan.node_spend), first, strict=True)
        same = all(
            np.isclose(rates[0], own, rtol=1e-5, atol=0)[np.atleast_2d(spend)[0] == 0].all()
            for rates, spend, own in planned
        )
    if not same:
        raise ValueError(
            f"{path} was made for other edges or rates. Give the input as you gave it to allocate."
        )
    return plan


def _rate(objective: js.Risk | js.StagedRisk) -> float:
    """The objective's discount per unit of time."""
    if isinstance(objective, js.StagedRisk):
        return -math.log(objective.discount) / objective.step
    return float(objective.discount_rate)


def _check_events(given: Given) -> None:
    """Refuse, before any work, a file of events that could not be written or is an input."""
    path = given["events"]
    suffix_of(path, TABLES)
    others = (str(value) for name, value in given.items() if name != "events")
    if destination(path) in {Path(name.split("#")[0]).expanduser().resolve() for name in others}:
        raise ValueError(f"{path} is one of the inputs. Choose another name for the events.")


def _write_events(study: Study, path: Path, results: dict[str, js.Runs]) -> None:
    """A row for each infection. What has no source, or is after the runs end, is left empty."""
    import pandas as pd

    tables = {name: runs.line_list for name, runs in results.items()}
    table = pd.concat(tables, names=["case", None]).reset_index(0).replace(np.inf, np.nan)
    labels = np.r_[own_labels(study.net).astype(object), np.array([None])]
    table = table.assign(source=labels[table.source], target=labels[table.target])
    write_table(path, table if len(tables) > 1 else table.drop(columns="case"))
    note(f"Wrote {len(table):,} infections to {path}.")


def _times(study: Study, given: Given, objective: Any, step: float | None) -> np.ndarray:
    """When the runs are observed: evenly, and on whole steps if there are steps."""
    net, why = study.net, ""
    if "until" in given:
        until = float(scalar("until", given["until"], open_low=True))
    elif net.temporal and net.interval:
        until = net.snapshots * net.interval
    elif study.plan is not None and study.plan.benefit is not None:
        until = choices.rounded(_RECOVERIES / choices.usual_rate(net), math.ceil)
    else:
        until = choices.rounded(5 / choices.usual_rate(net), math.ceil)
        rate = _rate(objective)
        if study.plan is not None and rate * until > _FADED:
            until = choices.rounded(_FADED / rate, math.ceil)
            why = ", after which the discount leaves no cost"
    points = whole("points", int(scalar("points", given.get("points", 51), 2, _MOST_POINTS)))
    times = np.linspace(0, until, points)
    if step is not None:
        times = np.unique(np.round(times / scalar("step", step, open_low=True))) * step
    if "until" not in given:
        note(f"Chose --until {times[-1]:g}{why}.")
    elif not math.isclose(times[-1], until):
        note(f"The runs end at {times[-1]:g}, a whole number of steps.")
    return times


def simulate(study: Study, given: Given) -> Outcome:
    net, where = study.net, study.where
    if "events" in given:
        _check_events(given)
    if "plan" in given:
        study.plan = _saved_plan(study, given["plan"])
    if study.plan is not None and study.plan.prevented is not None:
        note("Runs start alike with the plan and without, so they leave out what it prevents.")
    given, goal, objective = _as_planned(study, given), study.objective, study.objective
    model = as_model(model_of(study, given))
    if isinstance(goal, js.ExpectedCost) and not given.pick("model", *_PERIODS):
        model = goal.model
    if not isinstance(objective, js.Risk | js.StagedRisk):
        objective = choices.objective_of(
            study, Given({k: given[k] for k in given if k != "growth_rate"})
        )
        study.objective = objective if study.objective is None else study.objective
    networks = {"No plan": net} | ({} if study.plan is None else {"With plan": study.plan.network})
    staged = isinstance(objective, js.StagedRisk)
    step = objective.step if staged else given.get("step")
    if isinstance(model, js.Front):
        given.refuse(["mean_field", "step"], "with --model front")
        step = None
    elif step is None and net.population is not None and "events" not in given:
        disease = as_compartments(model, "A step")
        limits = [phase_limits(one.delta, disease).values() for one in networks.values()]
        fastest = max(float(np.max(rate)) for rates in limits for rate in rates)
        step = choices.step_of(study, net, given, fastest)
    staged = staged and step is not None
    times = _times(study, given, objective, step)
    shared = _beginning(study, given, goal, objective)
    initial, sources = shared.pop("initial"), shared.pop("sources")
    shared |= {"times": times, "model": model, "step": step}
    resumed = study.fit is not None and np.array_equal(initial, study.fit.state)
    weights = {"discount": objective.discount} if staged else {"discount_rate": _rate(objective)}
    draws = {"key": given.get("seed", 0), "runs": given.get("runs", 1000), "cost": objective.cost}
    draws |= {"record": "events" in given, "sources": sources}
    # What each node starts with on average, for the bound and the mean field.
    people = np.ones(net.n) if net.population is None else net.population
    mean = initial / (initial.sum() * people) if sources == "one" and initial.any() else initial
    # The bound is for one outbreak, and for time as the objective counts it.
    bounded = net.background is None and (objective.tail if staged else step is None)
    bounded &= staged or not any(network.temporal for network in networks.values())
    bounded &= isinstance(model, js.Compartments) and model.infectious_shape == 1
    bounded &= "exposed" not in shared

    results, rows, columns = {}, [], {}
    for name, network in networks.items():
        if resumed and step is not None and "events" not in given:
            # Each run then has a future of its own, with the fit's error, drift and dispersion.
            run = partial(study.fit.simulate, plan=network, initial=initial)
        else:
            run = partial(js.simulate, network, initial)
        runs = results[name] = run(**shared, **weights, **draws)
        last, key = np.asarray(runs.infected)[:, -1], name.lower().replace(" ", "_")
        waiting = 0 if runs.exposed is None else np.asarray(runs.exposed)[:, -1]
        row = {"case": name, "cost": float(runs.mean_cost), "cost_error": float(runs.cost_error)}
        if bounded:
            row["bound"] = mean[mean > 0] @ node_risks(network, objective)[0][mean > 0]
        row |= {"infected_at_end": last.mean(), "died_out": np.mean(last + waiting == 0)}
        cases = np.asarray(runs.cases, float)[:, -1]
        error = cases.std(ddof=1) / len(cases) ** 0.5 if len(cases) > 1 else math.nan
        row |= {"cases": cases.mean(), "cases_error": error}
        columns[f"at_end_{key}"] = runs.probability[-1]
        if runs.ever is not None:
            row["ever_infected"] = people @ np.asarray(runs.ever[-1], float)
            columns[f"ever_{key}"] = runs.ever[-1]
        if "mean_field" in given:
            field = np.asarray(js.mean_field(network, mean, **shared)[-1], float)
            row["mean_field_at_end"], columns[f"mean_field_{key}"] = people @ field, field
        rows.append(row)
    study.runs = results
    if "events" in given:
        _write_events(study, given["events"], results)

    def picture() -> Any:
        if runs.ever is None or net.positions is None:
            return js.plot.outbreak(results)
        return js.plot.burn(where, results, study.plan)

    summary = {"runs": len(last), "model": model.name, "until": times[-1], "outcomes": rows}
    return Outcome(summary, lambda path: write_nodes(path, where, columns), picture)
