"""The one entry point for every allocation problem."""

import time
from collections.abc import Callable, Sequence

from numpy.typing import ArrayLike

from jaxspread._checks import scalar
from jaxspread.allocation.choice import choose_method
from jaxspread.allocation.pipeline import plan_by
from jaxspread.allocation.plan import Plan
from jaxspread.allocation.problem import pose
from jaxspread.allocation.resources.limits import Limit, StageBounds, as_limits
from jaxspread.allocation.resources.prevention import Prevention
from jaxspread.allocation.resources.resources import Resources
from jaxspread.allocation.uncertainty import Uncertainty
from jaxspread.dynamics.progress import reporter
from jaxspread.network import Network
from jaxspread.risk.objective import Objective
from jaxspread.solvers.solver import Solver


def allocate(
    net: Network,
    objective: Objective,
    resources: Resources,
    budget: ArrayLike | None = None,
    total_budget: ArrayLike | None = None,
    risk_cap: ArrayLike | None = None,
    uncertainty: Uncertainty | None = None,
    sparsify: bool | float = False,
    max_sites: int | None = None,
    solver: Solver | None = None,
    throw: bool = True,
    *,
    limits: Sequence[Limit | StageBounds] = (),
    prevention: Prevention | None = None,
    time_limit: float | None = None,
    progress: Callable[[int, int], None] | bool | None = None,
) -> Plan:
    """Find the spending of least risk within a budget, or the least spending within a risk cap.

    The convex problems are those of Somers and Manchester, "Sparse resource allocation for control
    of spreading processes via convex optimization", and of the papers that each objective names.

    Args:
        net: the network before spending.
        objective: what to make small.
        resources: what can be bought.
        budget: the most to spend at each stage; one number, or one for each stage. Money that
            would buy nothing is left unspent.
        total_budget: the most to spend over all stages.
        risk_cap: spend as little as brings the objective to this value, within any budgets.
        uncertainty: `Intervals`, a `CoherentSet` or `Draws` of the rates to plan against.
        sparsify: look for a plan with few sites, by a heuristic. Under a cap it spends more to do
            so. Under a budget it gives up 1% of the risk, or the share given here.
        max_sites: look for a good plan with at most this many sites, by the same heuristic.
        solver: `InteriorPoint`, `FirstOrder`, `Cvxpy` or `CvxpyLayers`. By default one of the
            first two, by the size and shape of the network.
        throw: whether to raise `AllocationError` when there is no plan. If False, the result's
            `status` says so and its numbers are NaN.
        limits: limits of your own, such as budgets by region or least shares. The gap is then
            against the best plan that keeps them.
        prevention: lets the same budget lower the probabilities of an outbreak.
        time_limit: the seconds after which to stop, and return the best plan so far with the
            status ``"heuristic"``. A step that has begun, such as compiling, is finished first.
        progress: by default a bar on a terminal, once a solve proves long; False for none; or a
            function of ``(done, total)``.

    Returns:
        The `Plan`.

    >>> from jaxspread import Risk
    >>> net = Network([0, 0], [1, 2], beta=1.0, delta=0.5)
    >>> risk = Risk(cost=[0, 9, 1], outbreak=[1, 0, 0], discount_rate=0.5)
    >>> allocate(net, risk, Resources(beta_min=1e-3), budget=1.0).edge_spend.round(6).tolist()
    [1.0, 0.0]
    """
    options: dict[str, object]
    options = {"uncertainty": uncertainty, "sparsify": sparsify, "max_sites": max_sites}
    options |= {"limits": as_limits(limits), "prevention": prevention}
    deadline = None
    if time_limit is not None:
        deadline = time.monotonic() + float(scalar("time_limit", time_limit, open_low=True))
    with reporter(progress, "Allocating") as report:
        problem = pose(
            net, objective, resources, **options, throw=throw, deadline=deadline, progress=report
        ).within(budget, total_budget, risk_cap)
        if problem.traced and deadline is not None:
            raise ValueError("A time_limit cannot be kept under jit, vmap or grad. Leave it out.")
        return plan_by(choose_method(problem, solver), problem, advise=True)
