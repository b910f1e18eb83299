"""The one entry point for every allocation problem."""

from typing import Any

from jaxspread._checks import is_traced
from jaxspread.allocation.choice import default_solver
from jaxspread.allocation.direct import allocate_direct
from jaxspread.allocation.layer.interface import allocate_traced
from jaxspread.allocation.matrix_free.plans import allocate_matrix_free
from jaxspread.allocation.plan import Plan
from jaxspread.allocation.resources import Resources
from jaxspread.allocation.robust.plans import allocate_robust
from jaxspread.network import Network
from jaxspread.risk.objectives import Objective, check_fits
from jaxspread.solvers.conic import Cvxpy
from jaxspread.solvers.conic_layer import CvxpyLayers
from jaxspread.solvers.first_order.options import FirstOrder
from jaxspread.solvers.interior_point import InteriorPoint


def allocate(
    net: Network,
    objective: Objective,
    resources: Resources,
    budget: Any = None,
    total_budget: Any = None,
    risk_cap: Any = None,
    uncertainty: Any = None,
    sparsify: bool | float = False,
    max_sites: int | None = None,
    solver: Any = None,
    throw: bool = True,
) -> Plan:
    """Find the spending of least risk within a budget, or the least spending within a risk cap.

    >>> from jaxspread import Risk
    >>> net = Network([0, 0], [1, 2], beta=1.0, delta=0.5)
    >>> risk = Risk(cost=[0, 9, 1], outbreak=[1, 0, 0], discount_rate=0.5)
    >>> allocate(net, risk, Resources(beta_min=1e-3), budget=1.0).edge_spend.round(6).tolist()
    [1.0, 0.0]

    Args:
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
    """
    check_fits(net, objective)
    if not isinstance(resources, Resources):
        raise TypeError(f"resources must be a Resources, not {type(resources).__name__}.")
    if not isinstance(solver, InteriorPoint | FirstOrder | Cvxpy | CvxpyLayers | None):
        raise TypeError(
            "solver must be InteriorPoint(), FirstOrder(), Cvxpy(name) or CvxpyLayers(), "
            f"not {solver!r}."
        )
    if budget is None and total_budget is None and risk_cap is None:
        raise ValueError("Give a budget, a total_budget or a risk_cap.")
    limits: dict[str, Any] = {
        "budget": budget,
        "total_budget": total_budget,
        "risk_cap": risk_cap,
        "throw": throw,
    }
    sites: dict[str, Any] = {"sparsify": sparsify, "max_sites": max_sites}
    if uncertainty is not None:
        return allocate_robust(
            net, objective, resources, uncertainty, solver=solver, **limits, **sites
        )

    few = bool(sparsify) or max_sites is not None
    traced = is_traced(net, objective, resources, budget, total_budget, risk_cap)
    if few and (traced or isinstance(solver, FirstOrder | CvxpyLayers)):
        raise ValueError(
            "sparsify and max_sites search over sets of sites, which needs InteriorPoint or Cvxpy "
            "and cannot be done under jit, vmap or grad."
        )
    if solver is None:
        solver = InteriorPoint() if few else default_solver(net, objective, resources)
    if isinstance(solver, FirstOrder):
        return allocate_matrix_free(net, objective, resources, solver=solver, **limits)
    if traced or isinstance(solver, CvxpyLayers):
        return allocate_traced(net, objective, resources, solver=solver, **limits)
    return allocate_direct(net, objective, resources, solver=solver, **limits, **sites)
