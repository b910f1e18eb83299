"""Sturdiness: awkward random problems, each checked by dense algebra and against Clarabel."""

from collections import Counter

from bench.harness import Table
from tests.support.problems import KINDS, random_problem
from tests.support.verdict import Disagreement, verdict


def run() -> list[Table]:
    table = Table(
        "Random allocation problems",
        "Seeded grids, hubs, trees, disconnected and directed graphs of up to 60 nodes, with costs "
        "over up to 12 decades, zeros, and discounts from well inside the limit to within 1e-6 of "
        "it and past it. A plan must have a gap of at most 1e-6, keep its budgets and bounds, and "
        "match a dense computation of its risk. Wherever Clarabel solves a model written apart, "
        "from the papers' inequalities, the two must agree to 1e-5. A case is not counted as "
        "compared if Clarabel spends less, but no less than a cap 1e-7 higher would need.",
        ["Kind", "Problems", "Certified", "Proven infeasible", "Agree with Clarabel", "Exceptions"],
    )
    for kind in KINDS:
        count, seen, faults = 500 if kind == "single" else 100, Counter[str](), []
        for seed in range(count):
            try:
                status, compared = verdict(*random_problem(seed, kind))
            except Disagreement as error:
                ours, peer = error.args
                seen["optimal"] += 1
                side = "better" if ours < peer else "worse"
                faults.append(f"seed {seed}: {abs(ours / peer - 1):.0e} {side} than Clarabel")
            except AssertionError as error:
                faults.append(f"seed {seed}")
                print(kind, seed, error, flush=True)
            else:
                seen.update([status] + ["compared"] * compared)
        counts = [seen[key] for key in ("optimal", "infeasible", "compared")]
        table.rows.append([kind, count, *counts, ", ".join(faults) or "none"])
    return [table]
