"""Sturdiness: random problems, each checked by algebra written apart, and many against Clarabel."""

from collections import Counter
from functools import partial

from bench.harness import Table
from tests.support.large_problems import LARGE_KINDS, large_problem, large_verdict
from tests.support.problems import (
    FEATURES,
    KINDS,
    featured_problem,
    prevention_problem,
    random_problem,
)
from tests.support.verdict import Disagreement, verdict

_OF_EACH, _SINGLE, _LARGE = 700, 1360, 240
# CVXPY takes several times as long to write a problem down as the rest takes to solve and check it.
_COMPARED = 7


def _small(kind: str) -> list:
    make = (
        partial(featured_problem, feature=kind)
        if kind in FEATURES
        else partial(random_problem, kind=kind)
    )
    make = prevention_problem if kind == "prevention" else make
    count, seen, faults = _SINGLE if kind == "single" else _OF_EACH, Counter[str](), []
    for seed in range(count):
        try:
            problem = make(seed, size=60 if seed % 11 == 0 else 14)
            status, compared = verdict(*problem, compare=seed % _COMPARED == 0)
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
    return [kind, count, *counts, ", ".join(faults) or "none"]


def _large(kind: str) -> list:
    seeds, seen, faults = (
        range(LARGE_KINDS.index(kind), _LARGE, len(LARGE_KINDS)),
        Counter[str](),
        [],
    )
    sizes = []
    for seed in seeds:
        problem = large_problem(seed)
        sizes.append(problem[0].n)
        try:
            seen.update(large_verdict(*problem))
        except AssertionError as error:
            faults.append(f"seed {seed}")
            print("large", seed, error, flush=True)
    counts = [seen[key] for key in ("optimal", "heuristic", "infeasible", "FirstOrder")]
    return [
        kind,
        len(seeds),
        f"{min(sizes):,} to {max(sizes):,}",
        *counts,
        ", ".join(faults) or "none",
    ]


def run() -> list[Table]:
    small = Table(
        "Random allocation problems",
        "Seeded grids, hubs, trees, disconnected and directed graphs of up to 14 nodes, and one in "
        "eleven of up to 60, with costs over up to 12 decades, zeros, and discounts from well "
        "inside the limit to within 1e-6 of it and past it. A plan must have a gap of at most "
        "1e-6, keep its budgets, bounds and limits, and match a dense computation of its risk. "
        "Every seventh is also given to Clarabel, in a CVXPY model written apart from the papers' "
        "inequalities; where that solves, the two must agree to 1e-5. A case is not counted as "
        "compared if Clarabel spends less, but no less than a cap 1e-7 higher would need.",
        ["Kind", "Problems", "Certified", "Proven infeasible", "Agree with Clarabel", "Exceptions"],
        [_small(kind) for kind in (*KINDS, *FEATURES, "prevention")],
    )
    large = Table(
        "Larger random problems",
        "Seeded grids, hubs, trees and small worlds, by the default solver. The plan's value must "
        "match ARPACK or a summed series to 1e-7, and it must keep its limits. A plan on few sites "
        "is a heuristic, whose gap is proven but need not be small.",
        [
            "Kind",
            "Problems",
            "Nodes",
            "Certified",
            "Heuristic",
            "Proven infeasible",
            "By FirstOrder",
            "Exceptions",
        ],
        [_large(kind) for kind in LARGE_KINDS],
    )
    return [small, large]
