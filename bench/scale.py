"""Risk and `FirstOrder` on large networks: time, memory and how both grow."""

from typing import Any

import numpy as np

import jaxspread as js
from bench import scale_problems as problems
from bench.harness import MissingInput, Table, isolated, peak_megabytes, timed

TOLERANCE = {"total": 1e-3, "max": 1e-2}
SIZES = (10_000, 100_000)


def measure(kind: str, n: int, aggregate: str, repeats: int = 3) -> dict[str, Any]:
    """Evaluate and allocate once in this process, which should be a new one."""
    case = problems.dogrib(aggregate) if kind == "dogrib" else getattr(problems, kind)(n, aggregate)
    found = {"nodes": case.net.n}
    if aggregate == "total":
        found["risk"] = timed(lambda: js.evaluate(case.net, case.objective), 3)[:2]
        found["risk memory"] = peak_megabytes()
    solve = timed(lambda: case.allocate(js.FirstOrder(TOLERANCE[aggregate])), repeats)
    plan = solve.result
    if not plan.ok:
        raise RuntimeError(f"{kind}, {n} nodes, {aggregate} risk: {plan.message}")
    return found | {"plan": solve[:2], "gap": float(plan.gap), "sites": int(np.sum(plan.sites))}


def plans(title: str, method: str, runs: dict[tuple, tuple[dict, float]]) -> Table:
    columns = ["Network", "Nodes", "Risk", "Gap", "Sites", "Seconds", "First call, s", "Peak MB"]
    rows = [
        [kind, run["nodes"], aggregate, run["gap"], run["sites"], *run["plan"], peak]
        for (kind, _, aggregate, *_), (run, peak) in runs.items()
    ]
    return Table(title, method, columns, rows)


def growth(runs: dict[tuple, tuple[dict, float]], pairs: list[tuple]) -> Table:
    table = Table(
        "Ten times the nodes",
        "The larger network's time after compilation, and its whole process's peak memory, over "
        "the smaller's. Risk is `evaluate` of total risk.",
        ["Network", "Nodes", "Task", "Seconds", "Time ratio", "Memory ratio"],
    )
    for kind, sizes, aggregate in pairs:
        (small, low), (large, high) = (runs[kind, n, aggregate] for n in sizes)
        tasks = [("plan", f"allocate, {aggregate}", high / low)]
        if aggregate == "total":
            tasks.insert(0, ("risk", "risk", large["risk memory"] / small["risk memory"]))
        for key, task, memory in tasks:
            a, b = small[key][0], large[key][0]
            nodes = f"{small['nodes']:,} to {large['nodes']:,}"
            table.rows.append([kind, nodes, task, f"{a:.3g} to {b:.3g}", b / a, memory])
    return table


def run() -> list[Table]:
    pairs = [(kind, SIZES, aggregate) for kind in ("grid", "hubs") for aggregate in TOLERANCE]
    keys = [(kind, n, aggregate) for kind, sizes, aggregate in pairs for n in sizes]
    runs, skipped = {key: isolated(measure, *key) for key in keys}, ""
    try:
        for aggregate in TOLERANCE:
            runs["dogrib", 0, aggregate] = isolated(measure, "dogrib", 0, aggregate)
    except MissingInput as reason:
        skipped = f" Dogrib was skipped: {reason}."
    method = (
        "`FirstOrder` to a gap of 1e-3 for total risk and 1e-2 for max risk, each row in a new "
        "process. The first call includes compilation. Edges can be cut to 1e-4, with a budget of "
        "1 per 40 nodes. `grid` is a generated landscape at discount rate 4. `hubs` is a "
        "Barabási-Albert graph with 3 links per new node, whose spectral radius is 80% of discount "
        "plus recovery. `dogrib` has its own elevation, a westerly of 4 m/s and discount rate 5; "
        "fuel factors are 1.4 for conifers, 1 for grass and mixedwood, 0.5 for aspen and 0 for "
        "non-fuel; outbreak probability is half the factor; cost is 0.01 on fuel and 1 in a "
        f"made-up settlement of 20 x 20 cells.{skipped}"
    )
    return [plans("Large networks", method, runs), growth(runs, pairs)]
