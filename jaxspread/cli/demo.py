"""The command demo."""

import dataclasses
from pathlib import Path

import numpy as np

import jaxspread as js
from jaxspread.allocation.search.verdict import LEAST_RUNS
from jaxspread.cli import expected, planning, runs
from jaxspread.cli.options import Given
from jaxspread.cli.outputs import Outcome, check_outputs, write_outputs
from jaxspread.cli.study import Study
from jaxspread.network.generators import generate_landscape

# Enough to show what the search is for, in some seconds.
_EFFORT = 0.3
_LEAST_RATE = 1e-4


def run_demo(out: Path, rows: int, columns: int, budget: float, count: int, seed: int) -> dict:
    landscape = generate_landscape(rows, columns, seed)
    city = np.asarray(landscape.cost) == 1
    study = Study(dataclasses.replace(landscape, cost=1.0 * city))  # only the city is at stake
    given = Given(discount_rate=4.0, aggregate="total")
    given |= {"budget": budget, "beta_min": _LEAST_RATE, "runs": count, "seed": seed, "until": 30.0}
    names = [("allocate", "plan.png"), ("allocate", "plan.csv"), ("simulate", "map.png")]
    names += [("allocate", "expected-plan.png"), ("allocate", "comparison.png")]
    wanted = [(command, out / name) for command, name in [*names, ("simulate", "report.html")]]
    check_outputs(wanted, study, [])
    outcomes = {"allocate": planning.allocate(study, given)}
    outcomes["simulate"] = runs.simulate(study, given)
    rows_compared, pictures = _beside_rules(study, budget, count, seed)
    written = [(pictures.get(path.name, outcomes[command]), path) for command, path in wanted]
    files = write_outputs(written, study, "a fictional landscape", given.flags())
    plan = outcomes["allocate"].summary
    shown = ("status", "risk_without_plan", "risk", "spent", "sites", "gap", "nodes", "edges")
    results = outcomes["simulate"].summary
    for result, fires in zip(results["outcomes"], study.runs.values(), strict=True):
        result["share_of_city_burnt"] = float(np.asarray(fires.ever[-1])[city].mean())
        for name in ("infected_at_end", "died_out", "bound"):
            del result[name]
    compared = {"city_cells_burnt_from_any_ignition": rows_compared, "files": files}
    return {name: plan[name] for name in shown} | results | compared


def _beside_rules(
    study: Study, budget: float, count: int, seed: int
) -> tuple[list[dict], dict[str, Outcome]]:
    """Plan for the cells burnt too, and set both plans beside the rules of thumb."""
    goal = js.ExpectedCost(study.objective.cost, study.objective.outbreak)
    problem = study.net, goal, js.Resources(_LEAST_RATE)
    plans = {"ExpectedCost plan": js.allocate(*problem, budget, solver=js.Search(seed, _EFFORT))}
    plans["Risk plan"] = study.plan
    table = js.compare(*problem, budget, plans=plans, key=seed, runs=max(count, LEAST_RUNS))
    table = study.comparison = table.drop(index="convex", errors="ignore")
    label = table.attrs["measure"] = "Mean city cells burnt, wherever a fire starts"
    pictures = {
        "expected-plan.png": Outcome({}, picture=lambda: js.plot.plan(study.where, plans, goal)),
        "comparison.png": Outcome({}, picture=lambda: js.plot.comparison(table, label=label)),
    }
    return expected.rows_of(table), pictures
