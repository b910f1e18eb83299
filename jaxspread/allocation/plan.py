"""What `allocate` returns."""

from typing import Any, TypeVar

import equinox as eqx
import numpy as np

from jaxspread._checks import Floats, is_traced, one_of
from jaxspread.network import Network

STATUSES = ("optimal", "heuristic", "infeasible", "failed")
OPTIMAL, HEURISTIC, INFEASIBLE, FAILED = range(len(STATUSES))
# A discount that leaves less than this share of the cost misses most of it.
_SEEN = 0.5
# A 95% interval reaches this many standard errors to each side.
Z_95 = 1.96

Goal = TypeVar("Goal")


class Benefit(eqx.Module):
    """What a plan changes, from the same simulated outbreaks with it and without.

    An error is one standard error. That of a difference comes from the pairs of runs.

    Attributes:
        runs: how many outbreaks were simulated. The search saw none of them.
        risk_without, averted, averted_error: the objective with no plan, and how far it falls.
        cases, cases_without: the mean number of infections, with the plan and without.
        cases_averted_error: the error of their difference.
        reached, reached_without: the share of runs, and of its people, in which each node was ever
            infected.
    """

    runs: int = eqx.field(static=True)
    risk_without: float
    averted: float
    averted_error: float
    cases: float
    cases_without: float
    cases_averted_error: float
    reached: np.ndarray = eqx.field(repr=False)
    reached_without: np.ndarray = eqx.field(repr=False)


class Prevented(eqx.Module):
    """Each node's outbreak probability `before` and `after` a plan, and the `spend` between."""

    before: np.ndarray
    after: np.ndarray
    spend: np.ndarray


def outbreak_left(plan: "Plan") -> Floats:
    """The share of each node's outbreak probability that `plan` leaves."""
    if plan.prevented is None:
        return 1.0
    before = plan.prevented.before
    return np.divide(plan.prevented.after, before, out=np.ones(len(before)), where=before > 0)


def after_prevention(objective: Goal, plan: "Plan") -> Goal:
    """`objective`, with the outbreak probabilities that `plan` leaves."""
    if plan.prevented is None or not hasattr(objective, "outbreak"):
        return objective
    left = outbreak_left(plan)
    return eqx.tree_at(lambda goal: goal.outbreak, objective, replace_fn=lambda old: old * left)


class Plan(eqx.Module):
    """Where to spend, and what that achieves. Staged plans have a leading stage axis.

    A plan is within its budgets and bounds, and its risk is computed from its own rates. Where
    there is no plan (see `status`), spending, rates, risk and gap are all NaN.

    Attributes:
        beta, delta: rates after spending; for a staged plan, those at the start of each stage.
        edge_spend, node_spend: new spending, exactly 0 where nothing is spent.
        group_spend: the same money by group, if spending is tied.
        spent: all spending.
        risk: the objective after spending; its worst case or mean if rates are uncertain.
        gap: the relative optimality gap: the optimum is at least ``1 - gap`` times `risk`, or
            times `spent` under a risk cap. It is proven. For a growth rate it is relative to the
            rate plus the largest recovery rate or ceiling.
        network: the network under the plan, for `simulate` and `evaluate`.
        least_risk: where a risk cap cannot be met, the least risk that can; else NaN.
        worst_network: with uncertain rates, the network under the plan that attains `risk`.
        solver: what solved it.
        message: why there is no plan, if there is none and the reason is known.
        risk_error: the standard error of a simulated `risk`, which comes from runs that the search
            never saw; 0 where the risk is computed exactly.
        benefit: for a simulated objective, the cost and the cases that the plan averts.
        doses: where doses go to nodes with populations, the whole number for each node.
        prevented: with a `Prevention`, what it does and costs. `spent` includes that money, and
            `risk` is that of the outbreak probabilities ``prevented.after``.
        horizon: how far ahead a discounted risk looks: the time by which a cost counts for 1 / e.
        foresight: roughly the share of an unchecked outbreak's cost that this discount leaves.
            Where it is low, `advice` says so. Both are NaN for other objectives, and when traced.
    """

    beta: Floats
    delta: Floats
    edge_spend: Floats
    node_spend: Floats
    spent: Floats
    risk: Floats
    gap: Floats
    code: Floats
    network: Network
    least_risk: Floats = np.float64("nan")
    group_spend: Floats | None = None
    worst_network: Network | None = None
    solver: str = eqx.field(static=True, default="")
    message: str = eqx.field(static=True, default="")
    risk_error: Floats = np.float64(0.0)
    benefit: Benefit | None = None
    doses: np.ndarray | None = None
    horizon: Floats = np.float64("nan")
    foresight: Floats = np.float64("nan")
    prevented: Prevented | None = None

    @property
    def status(self) -> Any:
        """One of four words, or an array of them for a batch. Compare it with ``==``.

        ``"optimal"``: `gap` is within the solver's tolerance. ``"heuristic"``: a valid plan that
        is not claimed to be the best, such as one with few sites. ``"infeasible"``: proven to have
        no plan. ``"failed"``: the solver found none that could be certified.
        """
        if is_traced(self.code):
            return _TracedStatus(self.code)
        words = np.array(STATUSES)[np.asarray(self.code)]
        return words if words.ndim else str(words)

    @property
    def ok(self) -> Any:
        """Whether there is a plan."""
        return self.code < INFEASIBLE

    @property
    def sites(self) -> Any:
        """How many edges, nodes or groups get money at some stage."""
        parts = (
            [self.edge_spend, self.node_spend] if self.group_spend is None else [self.group_spend]
        )
        parts += [] if self.prevented is None else [self.prevented.spend]
        batch = np.ndim(self.code)
        used = [(part > 0).any(tuple(range(batch, part.ndim - 1))) for part in parts]
        return sum(part.sum(-1) for part in used)

    @property
    def advice(self) -> str:
        """Where the discount is too strong to reach most of the cost, what to do; else ""."""
        if is_traced(self.foresight) or np.ndim(self.foresight) or not self.foresight < _SEEN:
            return ""
        return (
            f"The discount looks {self.horizon:.3g} time units ahead, which is too short to reach "
            "most of the cost of an outbreak that takes off. ExpectedCost plans for all of it."
        )

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.risk, float) and np.shape(self.risk):
            return f"Plan(shape={np.shape(self.risk)}, solver={self.solver!r})"
        if not self.ok:
            return f"Plan({self.status}{': ' * bool(self.message)}{self.message})"
        risk, gap = f"{self.risk:.6g}", f"gap {self.gap:.1e}, "
        sight = f"; looks {self.horizon:.3g} ahead, see ExpectedCost" if self.advice else ""
        if self.benefit is not None:
            risk, gap = f"{self.risk:.4g} ± {self.risk_error:.2g}", ""
            risk += f" from {self.benefit.risk_without:.4g}"
        return (
            f"Plan({self.status}: risk {risk}, spent {self.spent:.6g} on "
            f"{self.sites:,} sites, {gap}by {self.solver}{sight})"
        )


class _TracedStatus:
    def __init__(self, code: Floats) -> None:
        self.code = code

    def __eq__(self, word: Any) -> Any:
        return self.code == STATUSES.index(one_of("status", word, STATUSES))

    def __ne__(self, word: Any) -> Any:
        return ~(self == word)
