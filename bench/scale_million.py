"""A plan for a landscape of a million cells."""

from bench.harness import Table, isolated
from bench.scale import growth, measure, plans

SIZES = (100_000, 1_000_000)


def run() -> list[Table]:
    runs = {("grid", n, "total"): isolated(measure, "grid", n, "total") for n in SIZES}
    ratios = growth(runs, [("grid", SIZES, "total")])
    ratios.title = "Ten times the nodes, to a million"
    del runs["grid", SIZES[0], "total"]
    return [plans("A million cells", "As `grid` under Large networks.", runs), ratios]
