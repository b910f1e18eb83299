"""The interior-point solver against eased Clarabel, on the papers' wildfire problems."""

import warnings
from functools import partial

import numpy as np

import jaxspread as js
from bench.harness import Table, data, timed
from jaxspread.allocation.convex.log_form import LogForm
from jaxspread.allocation.problem import pose
from jaxspread.solvers.conic.cvxpy_solver import EASED, ConicModel
from tests.support.wildfire import wildfire


def eased_clarabel(arguments: tuple, **settings: float) -> float | None:
    """One solve of the same geometric program, with no certificate. None if Clarabel gives up."""
    import cvxpy

    program = pose(*arguments[:3]).within(*arguments[3:]).program
    form = LogForm(program, program.useful).form
    model = ConicModel(form, np.zeros(len(form.c))).problem
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return float(np.exp(model.solve("CLARABEL", **EASED, **settings)))
    except cvxpy.SolverError:
        return None


def run() -> list[Table]:
    import cvxpy  # noqa: F401  Its import is not part of a solve.

    net, cost, outbreak, _ = wildfire(data("wildfire-paper"))
    resources = js.Resources(1e-4)
    cases = [
        (
            f"the paper's: {aggregate} risk",
            (net, js.Risk(cost, outbreak, 3.5, aggregate), resources, 25),
        )
        for aggregate in ("max", "total")
    ]
    net, cost, outbreak, mask = wildfire(data("wildfire-authors"))
    resources = js.Resources(1e-8, edges=mask)
    objective = js.StagedRisk(cost, outbreak, stages=4, aggregate="total")
    cases.append(("4 stages, total risk", (net, objective, resources, 10)))
    columns = ["Problem", "Risk", "Gap", "Seconds", "Clarabel's risk", "Its seconds", "Speed-up"]
    table = Table("Allocation at 1,000 nodes", "", columns)
    for name, arguments in cases:
        ours = timed(partial(js.allocate, *arguments))
        row = [name, f"{ours.result.risk:.7g}", float(ours.result.gap), ours.seconds]
        peer = timed(partial(eased_clarabel, arguments), repeats=0)
        risk = "solver error" if peer.result is None else f"{peer.result:.7g}"
        table.rows.append([*row, risk, peer.seconds, peer.seconds / ours.seconds])
    table.method = (
        "`allocate` with its defaults, from the network to a certified plan; best of three, and "
        "nothing is compiled. The budget is 25 on `wildfire-paper`, and 10 a stage on "
        "`wildfire-authors`. The peer is one CVXPY and Clarabel solve of the same programme, with "
        "`min_switch_step_length=1e-3` and `min_terminate_step_length=1e-6`."
    )
    staged = Table(
        "Ten stages against four",
        "Max risk on `wildfire-authors`, to a gap of 1e-6; best of two.",
        ["Budget a stage", "4 stages (s)", "10 stages (s)", "Ratio"],
    )
    for budget in (5, 9, 20):
        problems = ((net, js.StagedRisk(cost, outbreak, stages=k), resources) for k in (4, 10))
        few, many = (timed(partial(js.allocate, *each, budget), 2).seconds for each in problems)
        staged.rows.append([budget, few, many, many / few])
    return [table, staged]
