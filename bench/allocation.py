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
            True,
        )
        for aggregate in ("max", "total")
    ]
    net, cost, outbreak, mask = wildfire(data("wildfire-authors"))
    resources = js.Resources(1e-8, edges=mask)
    for stages, aggregate in ((4, "total"), (4, "max"), (10, "max")):
        objective = js.StagedRisk(cost, outbreak, stages=stages, aggregate=aggregate)
        name = f"{stages} stages, {aggregate} risk"
        cases.append((name, (net, objective, resources, 10), aggregate == "total"))
    columns = ["Problem", "Risk", "Gap", "Seconds", "Clarabel's risk", "Its seconds", "Speed-up"]
    table = Table("Allocation at 1,000 nodes", "", columns)
    for name, arguments, compared in cases:
        ours = timed(partial(js.allocate, *arguments))
        row = [name, f"{ours.result.risk:.7g}", float(ours.result.gap), ours.seconds]
        if compared:
            peer = timed(partial(eased_clarabel, arguments), repeats=0)
            risk = "solver error" if peer.result is None else f"{peer.result:.7g}"
            row += [risk, peer.seconds, peer.seconds / ours.seconds]
        table.rows.append(row + [None] * (len(columns) - len(row)))
    table.method = (
        "`allocate` with its defaults, from the network to a certified plan; best of three, and "
        "nothing is compiled. The budget is 25 on `wildfire-paper`, and 10 a stage on "
        "`wildfire-authors`. The peer is one CVXPY and Clarabel solve of the same programme, with "
        "`min_switch_step_length=1e-3` and `min_terminate_step_length=1e-6`. "
        f"Ten stages take {table.rows[4][3] / table.rows[3][3]:.1f} times as long as four."
    )
    return [table]
