"""The command demo."""

import dataclasses
from pathlib import Path

import numpy as np

from jaxspread.cli import planning, runs
from jaxspread.cli.options import Given
from jaxspread.cli.outputs import check_outputs, write_outputs
from jaxspread.cli.study import Study
from jaxspread.network.generators import generate_landscape


def run_demo(out: Path, rows: int, columns: int, budget: float, count: int, seed: int) -> dict:
    landscape = generate_landscape(rows, columns, seed)
    city = np.asarray(landscape.cost) == 1
    study = Study(dataclasses.replace(landscape, cost=1.0 * city))  # only the city is at stake
    given = Given(discount_rate=4.0, aggregate="total")
    given |= {"budget": budget, "beta_min": 1e-4, "runs": count, "seed": seed, "until": 30.0}
    names = [("allocate", "plan.png"), ("allocate", "plan.csv"), ("simulate", "map.png")]
    wanted = [(command, out / name) for command, name in [*names, ("simulate", "report.html")]]
    check_outputs(wanted, study, [])
    outcomes = {"allocate": planning.allocate(study, given)}
    outcomes["simulate"] = runs.simulate(study, given)
    written = [(outcomes[command], path) for command, path in wanted]
    files = write_outputs(written, study, "a fictional landscape", given.flags())
    plan = outcomes["allocate"].summary
    shown = ("status", "risk_without_plan", "risk", "spent", "sites", "gap", "nodes", "edges")
    results = outcomes["simulate"].summary
    for result, fires in zip(results["outcomes"], study.runs.values(), strict=True):
        result["share_of_city_burnt"] = float(np.asarray(fires.ever[-1])[city].mean())
        for name in ("infected_at_end", "died_out", "bound"):
            del result[name]
    return {name: plan[name] for name in shown} | results | {"files": files}
