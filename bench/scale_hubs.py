"""`FirstOrder` beside factoring, on a graph whose factors fill in."""

import importlib
import sys
from collections.abc import Callable

import numpy as np

import jaxspread as js
from bench.harness import MissingInput, Table, data, timed
from bench.scale_problems import Case, hubs


def _prototype(case: Case) -> Callable[[], float] | None:
    """The risk by the prototype interior-point code, if it lies beside the data sets."""
    try:
        folder = data("sketches").parent.parent / "sketches"
    except MissingInput:
        return None
    if not (folder / "interior_point.py").exists():
        return None
    sys.dont_write_bytecode = True
    sys.path.append(str(folder))
    sketch, net, risk = importlib.import_module("interior_point"), case.net, case.objective
    free = np.ones(len(net.source), bool)
    posed = sketch.Problem(
        *(net.source, net.target, net.beta, free), net.delta, risk.cost, risk.outbreak
    )

    def solve() -> float:
        rate = float(risk.discount_rate)
        cut = sketch.allocate(posed, rate, case.limits["budget"], 1e-4, risk.aggregate, tol=1e-3)
        risks = risk.outbreak * sketch.impact(posed, net.beta * np.exp(-cut), rate)
        return float(risks.max() if risk.aggregate == "max" else risks.sum())

    return solve


def run() -> list[Table]:
    table = Table(
        "3,000 hub-heavy nodes",
        "The `hubs` problem of Large networks, to a tolerance of 1e-3, beside the prototype "
        "interior-point code (n/a where it is absent), which factors with QDLDL.",
        ["Risk", "FirstOrder, s", "Compile, s", "Value", "Prototype, s", "Its value", "Speed-up"],
    )
    for aggregate in ("total", "max"):
        case = hubs(3000, aggregate)
        ours = timed(lambda case=case: case.allocate(js.FirstOrder()))
        row = [aggregate, ours.seconds, ours.compile, f"{ours.result.risk:.6g}", None, None, None]
        if prototype := _prototype(case):
            peer = timed(prototype, 0)
            row[4:] = peer.seconds, f"{peer.result:.6g}", peer.seconds / ours.seconds
        table.rows.append(row)
    return [table]
