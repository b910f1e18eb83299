"""Plans for `ExpectedCost`: against dominator greedy and rules of thumb, and at scale."""

import time

import numpy as np

import jaxspread as js
from bench.harness import Table, isolated
from bench.outcome_cases import CUTS, WHOLE, Case, cut_case, large_case, whole_case

# Plans are judged under a key that no search uses, on runs that hold about this many cases.
JUDGE, CASES, MOST_RUNS = 2**40, 25_000_000, 1_000_000
GREEDY_RUNS = 1000
LARGE = (("hubs", 10_000), ("hubs", 100_000))


def judged(case: Case, net: js.Network, closed: np.ndarray | None = None) -> tuple[float, float]:
    """The mean cost on `net` and its standard error."""
    sampler = case.goal.sampler(net, JUDGE)
    cases = sampler.sample(200, closed).cases.mean() * (1 if sampler.exact_gains else 8)
    found = sampler.sample(int(min(CASES / (cases + 1), MOST_RUNS)), closed)
    return found.value, found.error


def dominator_greedy(case: Case) -> np.ndarray:
    """Close the node that dominates most, and simulate again (Xie et al. 2023)."""
    sampler, closed = case.goal.sampler(case.net, 1), np.zeros(case.net.n)
    for pick in range(int(case.budget)):
        runs = range(pick * GREEDY_RUNS, (pick + 1) * GREEDY_RUNS)
        closed[np.argmax(sampler.sample(runs, closed, want=["nodes"]).node_gain)] = 1
    return closed


def searched(case: Case) -> tuple[js.Plan, float]:
    began = time.perf_counter()
    plan = js.allocate(*case[:3], case.budget, progress=False)
    return plan, time.perf_counter() - began


def _rules(case: Case, plan: js.Plan, runs: int) -> dict[str, float]:
    return dict(js.compare(*case[:3], case.budget, plans=plan, runs=runs, progress=False)["risk"])


def _figure(value: float, error: float) -> str:
    return f"{value:,.4g} ± {error:.2g}" if value < 1000 else f"{value:,.0f} ± {error:.0f}"


def whole_row(name: str) -> list:
    case = whole_case(name)
    plan, seconds = searched(case)
    rules, ours = _rules(case, plan, 4000), judged(case, plan.network)
    peer = judged(case, case.net, dominator_greedy(case))
    others = [rules["nothing"], rules["degree"], rules.get("convex"), _figure(*peer), case.known]
    return [f"`{name}`", case.budget, *others, _figure(*ours), ours[0] / peer[0], seconds]


def cut_row(name: str, model: str, budget: int) -> list:
    case = cut_case(name, model, budget)
    plan, seconds = searched(case)
    rules, ours = _rules(case, plan, 1000), judged(case, plan.network)
    others = [rules["nothing"], rules["convex"], case.known]
    return [
        f"`{name}`",
        model.upper(),
        budget,
        *others,
        _figure(*ours),
        ours[0] / case.known,
        seconds,
    ]


def large_row(shape: str, n: int) -> list:
    case = large_case(shape, n)
    plan, seconds = searched(case)
    table = js.compare(*case[:3], case.budget, plans=plan, runs=2000, progress=False)
    degree = table.loc["degree"]
    excess = f"{degree['low']:.3g} to {degree['high']:.3g}"
    return [n, *table.loc[["nothing", "degree", "plan"], "risk"], excess, seconds]


def warm() -> None:
    """Compile the kernels, which happens once after installing."""
    net = js.Network([0, 1], [1, 2], 1.0, 1.0)
    for goal in (js.ExpectedCost(1, 1), js.ExpectedCost(1, 1, "sis", 1.0)):
        js.allocate(net, goal, js.Resources(1e-3), 1, solver=js.Search(effort=0.01))


def tables(whole: list[list], cuts: list[list], large: list[list]) -> list[Table]:
    return [
        Table(
            "Closing nodes",
            "Mean final cost of SIR from one source, or from ten known ones; lower is better. "
            "`bench/outcome_cases.py` defines the cases. The search has its default settings. "
            f"Dominator greedy (Xie et al. 2023) takes {GREEDY_RUNS:,} runs for each pick. "
            "Both are judged on the same fresh runs, with standard errors; the rules on 4,000. "
            '"Earlier best" is the least that dominator greedy or a plain descent had reached. '
            "Seconds leave out compiling the kernels, which happens once.",
            [
                *("Case", "Sites", "No plan", "Degree", "Convex plan", "Dominator greedy"),
                *("Earlier best", "`Search`", "Over greedy", "Seconds"),
            ],
            whole,
        ),
        Table(
            "Cutting edges",
            "The same networks at the log cost, with every rate reducible a thousandfold. SIS "
            "counts infectious time up to 20, with the rates of `power` at a quarter. The convex "
            'plan is that of `compare`. "Earlier best" is the least of the convex plan at its best '
            "discount and of plain descents on mean-field and Monte Carlo gradients.",
            [
                *("Case", "Model", "Budget", "No plan", "Convex plan", "Earlier best", "`Search`"),
                *("Over earlier best", "Seconds"),
            ],
            cuts,
        ),
        Table(
            "Closing 500 nodes of a large network",
            "SIR on Barabási-Albert graphs with 3 links a node, at a rate of 0.25 and recovery 1, "
            "from one source. Mean cases on 2,000 common runs, with the 95% interval of the excess "
            "of picking by degree. Each row runs in a new process, whose peak memory is given.",
            ["Nodes", "No plan", "Degree", "`Search`", "Degree less `Search`", "Seconds", "MB"],
            large,
        ),
    ]


def run() -> list[Table]:
    warm()
    large = [isolated(large_row, *size) for size in LARGE]
    whole, cuts = [whole_row(name) for name in WHOLE], [cut_row(*row) for row in CUTS]
    return tables(whole, cuts, [[*row, peak] for row, peak in large])
