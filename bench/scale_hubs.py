"""`FirstOrder` beside solvers that factor, on a graph whose factors fill in."""

import jaxspread as js
from bench.allocation import eased_clarabel
from bench.harness import Table, timed
from bench.scale_problems import hubs


def run() -> list[Table]:
    import cvxpy  # noqa: F401  Its import is not part of a solve.

    table = Table(
        "1,500 hub-heavy nodes",
        "The `hubs` problem of Large networks, to a gap of 1e-3. The peer is CVXPY with Clarabel "
        "on the same geometric program, with eased steps and that tolerance; n/a is a failure.",
        ["Risk", "FirstOrder, s", "Compile, s", "Value", "InteriorPoint, s"],
    )
    table.columns += ["Clarabel, s", "Its value", "Speed-up of FirstOrder"]
    for aggregate in ("total", "max"):
        case = hubs(1500, aggregate)
        ours = timed(lambda case=case: case.allocate(js.FirstOrder()))
        arguments = case.net, case.objective, case.resources, case.limits["budget"]
        peer = timed(lambda given=arguments: eased_clarabel(given, tol_gap_abs=1e-3), 0)
        factored = timed(lambda case=case: case.allocate(js.InteriorPoint(1e-3))).seconds
        row = [aggregate, ours.seconds, ours.compile, f"{ours.result.risk:.6g}", factored]
        row.append(peer.seconds)
        found = peer.result is not None
        row += [f"{peer.result:.6g}", peer.seconds / ours.seconds] if found else [None, None]
        table.rows.append(row)
    return [table]
