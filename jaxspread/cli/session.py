"""One command from its options to its files, and the demonstration."""

import dataclasses
from pathlib import Path

import numpy as np

from jaxspread.cli import choices, fitting, planning, runs
from jaxspread.cli.display import working
from jaxspread.cli.options import GROUPS, Given
from jaxspread.cli.outputs import check_outputs, write_outputs
from jaxspread.cli.study import Study, open_study
from jaxspread.network.generators import generate_landscape

# In the order in which a scenario runs them.
STEPS = {
    "calibrate": fitting.calibrate,
    "risk": planning.risk,
    "allocate": planning.allocate,
    "simulate": runs.simulate,
    "control": planning.control,
}


def refuse_idle(steps: set[str], study: Study, given: Given) -> None:
    """Refuse the options that none of `steps` would use."""
    staged = "control" in steps or study.net.temporal or given.pick(*choices.STAGED)
    if not staged:
        given.refuse(["effect"], "without --stages")
        if "simulate" not in steps and "record" not in given:
            given.refuse(["step"], "without --stages")
    if "growth_rate" in given and not steps & {"simulate", "control"}:
        given.refuse(["cost", "outbreak", "start_at", "discount_rate"], "with --growth-rate")
    if not steps & {"risk", "allocate"}:
        given.refuse(["growth_rate", "aggregate"], f"on {' or '.join(sorted(steps))}")


def run_command(name: str, given: Given, out: list[str]) -> dict:
    with working("Reading"):
        study = open_study(given, fitting.guesses(given) if name == "calibrate" else None)
    checked = name == "allocate" and "runs" in given
    if name == "allocate" and not checked:
        given.refuse(GROUPS["simulate"], "without --runs")
    refuse_idle({name, "simulate"} if checked else {name}, study, given)
    check_outputs([(name, path) for path in out], study, [given])
    outcome = STEPS[name](study, given)
    if checked:
        outcome.summary["simulation"] = runs.simulate(study, given).summary
    files = write_outputs([(outcome, path) for path in out], study, given["input"], given.flags())
    return outcome.summary | {"files": files}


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
