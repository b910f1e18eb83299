"""Plans beside the rules of thumb, under the same budget and on the same outbreaks."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from jaxspread._checks import scalar, whole
from jaxspread._keys import seed_of
from jaxspread.allocation.baselines.by_rule import at_random, central_plans
from jaxspread.allocation.baselines.downstream import downstream_protection
from jaxspread.allocation.choice import choose_method
from jaxspread.allocation.pipeline import plan_by
from jaxspread.allocation.plan import Plan
from jaxspread.allocation.problem import AllocationProblem, Feature, pose
from jaxspread.allocation.report import planned_network
from jaxspread.allocation.resources.resources import Resources
from jaxspread.allocation.search.barriers import best_strips
from jaxspread.allocation.search.convex_start import convex_plans, immune_share, typical_network
from jaxspread.allocation.search.effort import Effort
from jaxspread.allocation.search.exact import LinearModel
from jaxspread.allocation.search.market import Market
from jaxspread.allocation.search.oracle import standard_error
from jaxspread.allocation.search.race import race
from jaxspread.allocation.search.trials import Trials, trials_for
from jaxspread.allocation.search.verdict import LEAST_RUNS, MOST_RUNS, UNSEEN
from jaxspread.allocation.uncertainty import Uncertainty
from jaxspread.dynamics import Front
from jaxspread.dynamics.progress import reporter
from jaxspread.network import Network
from jaxspread.risk.evaluation import evaluate
from jaxspread.risk.objective import Objective
from jaxspread.solvers.linalg.threads import one_blas_thread
from jaxspread.solvers.search import Search

if TYPE_CHECKING:
    from pandas import DataFrame

# The row "random" is the mean of this many plans, each on its own part of the runs.
_RANDOM_PLANS = 16
# The nominal seconds for each row: at least the first, and up to the second to have enough runs.
_WORK_A_ROW, _MOST_A_ROW, _ENOUGH_RUNS = 1.0, 6.0, 2000
# Comparisons begin this far past the runs that gave a plan its own risk.
_FIRST = UNSEEN + 2**40
# Money or rates that agree to this share are the same.
_SAME = 1e-6


class _Row(NamedTuple):
    """For each run, its term of the value and its cases. Runs of one of `parts` share a plan."""

    terms: np.ndarray
    cases: np.ndarray | None
    spent: float
    sites: float
    parts: int = 1


@one_blas_thread()
def compare(
    net: Network,
    objective: Objective,
    resources: Resources,
    budget: ArrayLike | None = None,
    total_budget: ArrayLike | None = None,
    *,
    plans: Mapping[str, Plan] | Plan | None = None,
    uncertainty: Uncertainty | None = None,
    max_sites: int | None = None,
    key: Array | int = 0,
    runs: int | None = None,
    level: float = 0.95,
    progress: Callable[[int, int], None] | bool | None = None,
) -> "DataFrame":
    """Set plans beside no plan and the rules of thumb, all within the same budgets and limits.

    The rules buy at random, by degree, by betweenness, by NetShield (Tong et al. 2010) and as the
    convex plan does; against a fire, by downstream protection value and in parallel strips too.
    Every row meets the same outbreaks, which no search has seen, so differences are paired. The
    convex plan is left out on networks too large for it to be quick.

    Args:
        net: the network before spending.
        objective: what to measure. A convex one is computed exactly, and its intervals are points.
        resources: what the rules can buy.
        budget: as for `allocate`.
        total_budget: as for `allocate`.
        plans: your plans by name, for this network. By default the one that `allocate` finds.
        uncertainty: as for `allocate`.
        max_sites: as for `allocate`.
        key: a seed or a JAX key.
        runs: how many outbreaks to simulate for each row; by default some seconds' worth.
        level: the probability that each interval covers the truth.
        progress: as for `allocate`.

    Returns:
        A DataFrame with a row for each plan and rule, by name. ``risk`` and its standard ``error``
        measure the objective. ``averted`` is its fall from no plan, between ``averted_low`` and
        ``averted_high``. ``difference`` is the row's risk less that of your first plan, between
        ``low`` and ``high``: where ``low`` is above 0, your plan is better. Then come ``spent``,
        ``sites`` and, for a simulated objective, the mean ``cases``.

    >>> import jaxspread as js
    >>> net = js.Network([0, 1, 1], [1, 2, 3], beta=9.0, delta=1.0)
    >>> vaccines = js.Resources(groups=js.Groups.vaccination(net), model="whole")
    >>> table = compare(net, js.ExpectedCost(1.0, [1, 0, 0, 0]), vaccines, budget=1)
    >>> table.loc[["plan", "nothing"], "risk"].round(1).tolist()
    [1.0, 3.5]
    """
    if budget is None and total_budget is None:
        raise ValueError("Give a budget or a total_budget, for the rules of thumb to spend.")
    level = float(scalar("level", level, 0, 1 - _SAME, open_low=True))
    runs = None if runs is None else whole("runs", runs, LEAST_RUNS)
    rng = np.random.default_rng(seed_of(key))
    with reporter(progress, "Comparing") as report:
        options = {"uncertainty": uncertainty, "max_sites": max_sites}
        problem = pose(net, objective, resources, **options).within(budget, total_budget)
        if problem.traced:
            raise ValueError("compare runs on the host: call it outside jit, vmap and grad.")
        simulated = hasattr(problem.objective, "sampler")
        if not simulated and (problem.recurrence is None or Feature.MANY_CASES in problem.needs):
            raise ValueError(
                "compare takes ExpectedCost, or a convex objective whose worst rates do not depend "
                "on the plan. Leave uncertainty out, or give Intervals."
            )
        if plans is None:
            own = replace(problem, progress=report)  # type: ignore[arg-type]
            plans = plan_by(choose_method(own, Search(key) if simulated else None), own)
        market = Market.of(problem, immune_share(problem))
        plans = _checked(plans, problem, market)
        judge = _Simulated(problem, market, key, runs) if simulated else _Computed(problem, market)
        rules = _rules(problem, market, rng, judge)
        if taken := sorted(set(plans) & set(rules)):  # A plan of yours keeps its name.
            rules = {f"{name} (rule)" if name in taken else name: x for name, x in rules.items()}
        rows = {}
        for done, (name, entry) in enumerate((plans | rules).items()):
            report(done, len(plans) + len(rules))
            rows[name] = judge.plan(name, entry) if isinstance(entry, Plan) else judge.rule(entry)
        report(len(rows), len(rows))
    return _table(rows, list(rows.values())[len(plans)], level)


def _checked(
    plans: Mapping[str, Plan] | Plan, problem: AllocationProblem, market: Market
) -> dict[str, Plan]:
    plans = {"plan": plans} if isinstance(plans, Plan) else plans
    if not isinstance(plans, Mapping) or not all(isinstance(p, Plan) for p in plans.values()):
        raise TypeError("plans must be a Plan, as allocate returns, or a dict of them by name.")
    space = market.space
    money = min(
        np.inf if space.budget is None else space.budget.sum(),
        np.inf if space.total is None else space.total,
    )
    for name, plan in plans.items():
        if np.ndim(plan.code) or not plan.ok:
            raise ValueError(f"plans[{name!r}] must be one plan that was found, not {plan!r}.")
        if plan.network.graph != problem.net.graph:
            raise ValueError(f"plans[{name!r}] was made for another network: make it for this one.")
        most = np.inf if market.most_sites is None else market.most_sites
        if plan.spent > money * (1 + _SAME) or plan.sites > most:
            warnings.warn(
                f"{name!r} spends {float(plan.spent):g} on {plan.sites:,} sites, which is more "
                "than the rules of thumb may. Give compare the limits that the plan had.",
                stacklevel=3,
            )
    return dict(plans)


def _rules(
    problem: AllocationProblem, market: Market, rng: np.random.Generator, judge: "_Computed"
) -> dict[str, list[np.ndarray]]:
    """The decisions of each rule, of which the first buys nothing."""
    rules = {"nothing": [market.nothing]}
    rules["random"] = [at_random(market, rng) for _ in range(_RANDOM_PLANS)]
    rules |= {name: [x] for name, x in central_plans(typical_network(problem), market, rng).items()}
    goal, groups = problem.objective, problem.resources.groups
    if isinstance(getattr(goal, "model", None), Front) and groups is not None and market.whole:
        price = np.full(len(groups), np.inf)
        price[market.space.origin] = market.space.price[0]
        draws = {} if problem.uncertainty is None else problem.uncertainty.scenarios(problem.net)
        options = {"draws": draws.get("beta"), "weights": draws.get("weights"), "price": price}
        picks = downstream_protection(
            problem.net,
            goal,  # type: ignore[arg-type]
            groups,
            market.amounts.sum(),
            **options,
            key=int(rng.integers(2**31)),  # type: ignore[arg-type]
        )
        scores = np.zeros(len(groups))
        scores[picks] = np.arange(len(picks), 0, -1)
        rules["downstream protection"] = [market.buy(scores[market.space.origin])]
        trials = trials_for(problem, market.space, int(rng.integers(2**31)), Effort())
        trials.pilot()
        if (x := best_strips(trials, market, _MOST_A_ROW)) is not None:
            rules["parallel strips"] = [x]
    heuristic = judge.simulated or market.space.cost_model.shares
    if heuristic and (best := judge.best(convex_plans(problem, market, Effort()))):
        rules["convex"] = best
    return rules


class _Computed:
    """Rows for a convex objective."""

    simulated = False

    def __init__(self, problem: AllocationProblem, market: Market) -> None:
        self.problem, self.market = problem, market

    def plan(self, name: str, plan: Plan) -> _Row:
        if (x := self.decision(name, plan)) is not None:
            return self.rule([x])._replace(spent=float(plan.spent), sites=int(plan.sites))
        return self.network(plan)

    def network(self, plan: Plan) -> _Row:
        """The row of a plan that was made with other resources."""
        with jax.enable_x64(True):
            value = float(evaluate(plan.network, self.problem.objective))  # type: ignore[arg-type]
        return _Row(np.array([value]), None, float(plan.spent), int(plan.sites))

    def rule(self, decisions: list[np.ndarray]) -> _Row:
        oracle = LinearModel(self.problem, self.market.space, Effort())
        values = np.array([oracle.value(x) for x in decisions])
        return _Row(values, None, *self.bill(decisions), len(decisions))

    def best(self, decisions: list[np.ndarray]) -> list[np.ndarray]:
        """The one of a rule's `decisions` that does best, if there are any."""
        return decisions[:1]

    def bill(self, decisions: list[np.ndarray]) -> tuple[float, float]:
        """The mean spending and number of sites."""
        spent = float(np.mean([self.market.spent(x) for x in decisions]))
        return spent, round(np.mean([np.count_nonzero(x.any(0)) for x in decisions]))

    def decision(self, name: str, plan: Plan) -> np.ndarray | None:
        """The decision behind `plan`, if it is one that these resources can make."""
        problem, space = self.problem, self.market.space
        parts = [plan.edge_spend] * space.cuts + [plan.node_spend] * space.heals
        money = np.atleast_2d(
            plan.group_spend if space.tied and plan.group_spend is not None else np.hstack(parts)
        )
        if money.shape == (space.shape[0], space.count):
            x = np.minimum(space.bought(money[:, space.origin].ravel()), space.upper)
            x = self.market.in_parts(
                x.reshape(space.shape) * (1 + _SAME * (self.market.grain is not None) / 1e3)
            )
            mine, own = planned_network(problem.net, problem.clock, space, x)[0], plan.network
            pairs = (mine.beta, own.beta), (mine.delta, own.delta)
            if all(a.shape == b.shape and np.allclose(a, b, _SAME, 0) for a, b in pairs):
                return x
        if problem.uncertainty is not None:
            raise ValueError(
                f"plans[{name!r}] was made with other resources, so its effect on uncertain rates "
                "is not known. Leave uncertainty out, or give the plan's own resources."
            )
        return None


class _Simulated(_Computed):
    """Rows for a simulated objective, all on the same runs."""

    simulated = True

    def __init__(
        self, problem: AllocationProblem, market: Market, key: Array | int, runs: int | None
    ) -> None:
        super().__init__(problem, market)
        self.trials: Trials = trials_for(problem, market.space, key, Effort())
        self.trials.pilot()
        if runs is None:
            work = np.clip(self.trials.work_of(_ENOUGH_RUNS), _WORK_A_ROW, _MOST_A_ROW)
            runs = int(np.clip(self.trials.affordable(work), LEAST_RUNS, MOST_RUNS))
        self.runs = range(_FIRST, _FIRST + runs)

    def best(self, decisions: list[np.ndarray]) -> list[np.ndarray]:
        return [race(self.trials, decisions, _WORK_A_ROW)[0].x] if len(decisions) > 1 else decisions

    def network(self, plan: Plan) -> _Row:
        found = self.trials.goal.sampler(plan.network, self.trials.key).sample(self.runs)
        return _Row(self.trials.terms(found.cost), found.cases, float(plan.spent), int(plan.sites))

    def rule(self, decisions: list[np.ndarray]) -> _Row:
        parts = np.array_split(self.runs, len(decisions))
        found = [
            self.trials.sample(x, range(part[0], part[-1] + 1))
            for x, part in zip(decisions, parts, strict=True)
        ]
        cost, cases = (np.concatenate([part[field] for part in found]) for field in (0, 1))
        return _Row(self.trials.terms(cost), cases, *self.bill(decisions), len(decisions))


def _interval(values: np.ndarray, parts: int, level: float) -> tuple[float, float, float]:
    """The mean, its standard error, and half the width of its interval."""
    mean = float(values.mean())
    if parts > 1:  # Runs that share a random plan are not independent, but the parts are.
        values = np.array([part.mean() for part in np.array_split(values, parts)])
    if len(values) == 1 or not np.isfinite(mean):
        return mean, 0.0, 0.0
    error = standard_error(values)
    return mean, error, error * float(stdtrit(len(values) - 1, (1 + level) / 2))


def _table(rows: dict[str, _Row], nothing: _Row, level: float) -> "DataFrame":
    import pandas as pd

    first, records = next(iter(rows.values())), {}
    for name, row in rows.items():
        record = dict(zip(("risk", "error"), _interval(row.terms, row.parts, level), strict=False))
        with np.errstate(invalid="ignore"):  # Two infinite risks have no difference.
            changes = nothing.terms - row.terms, row.terms - first.terms
        for names, change in zip(
            (("averted", "averted_low", "averted_high"), ("difference", "low", "high")),
            changes,
            strict=True,
        ):
            mean, _, half = _interval(change, row.parts, level)
            record |= dict(zip(names, (mean, mean - half, mean + half), strict=True))
        record |= {"spent": row.spent, "sites": row.sites}
        records[name] = record | ({} if row.cases is None else {"cases": row.cases.mean()})
    table = pd.DataFrame(records.values(), pd.Index(records, name="plan"))
    table.attrs = {"level": level, "runs": 0 if first.cases is None else len(first.terms)}
    return table
