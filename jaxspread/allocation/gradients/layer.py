"""Allocation as a differentiable function inside a JAX program."""

from dataclasses import replace

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from jaxspread._checks import Floats, as_floats, checked, is_traced, scalar
from jaxspread.allocation.choice import choose_method
from jaxspread.allocation.gradients.setting import Arguments, split
from jaxspread.allocation.methods.method import Method
from jaxspread.allocation.pipeline import plan_by
from jaxspread.allocation.plan import Plan
from jaxspread.allocation.problem import LIMITS, AllocationProblem, pose
from jaxspread.allocation.resources.resources import Resources
from jaxspread.network import Network
from jaxspread.network.labels import per_edge, per_group, per_node
from jaxspread.risk.objective import Objective, check_fits
from jaxspread.solvers.solver import Solver


class AllocationLayer(eqx.Module):
    """`allocate` on one graph, as a function that works under jit, vmap and grad.

    Every array of the plan is differentiable twice, in either mode, in every argument of the call.
    The gradients come from the optimality conditions; those of the quantity that is minimised come
    from the envelope theorem. Solves run on the host in 64 bits, and a batch uses all the cores.

    >>> import jax
    >>> from jaxspread import Risk
    >>> net = Network([0], [1], beta=1.0, delta=0.5)
    >>> layer = AllocationLayer(net, Risk([0, 1], [1, 0], 0.5), Resources(beta_min=1e-3))
    >>> round(float(jax.grad(lambda budget: layer(budget).risk)(1.0)), 4)  # -exp(-1)
    -0.3679

    Args:
        net, objective, resources: as for `allocate`. A call may override their arrays.
        solver: `InteriorPoint`, `CvxpyLayers` or `FirstOrder`. By default as for `allocate`.
        smoothing: the share of the risk, or of the spending under a cap, that may be given up for
            a plan that is smooth in the arguments. It spends a little everywhere, so gradients
            reach the sites that a sparse plan ignores. Its status is ``"heuristic"``.
        throw: whether to raise where there is no plan. If False, that item's `status` says so, its
            numbers are NaN and its gradients are 0.
    """

    net: Network
    objective: Objective
    resources: Resources
    solver: Solver = eqx.field(static=True)
    smoothing: float = eqx.field(static=True)
    throw: bool = eqx.field(static=True)

    def __init__(
        self,
        net: Network,
        objective: Objective,
        resources: Resources,
        solver: Solver | None = None,
        *,
        smoothing: float = 0.0,
        throw: bool = False,
    ) -> None:
        if is_traced(smoothing):
            raise ValueError("smoothing is fixed when the layer is built, so it cannot be traced.")
        self.net, self.objective, self.resources = net, objective, resources
        self.smoothing, self.throw = float(scalar("smoothing", smoothing, 0, 10)), bool(throw)
        self.solver = choose_method(self._posed(), solver).solver

    def __call__(
        self,
        budget: ArrayLike | None = None,
        beta: ArrayLike | None = None,
        delta: ArrayLike | None = None,
        cost: ArrayLike | None = None,
        outbreak: ArrayLike | None = None,
        *,
        total_budget: ArrayLike | None = None,
        risk_cap: ArrayLike | None = None,
        edge_price: ArrayLike | None = None,
        node_price: ArrayLike | None = None,
        group_price: ArrayLike | None = None,
    ) -> Plan:
        """The plan for these budgets or this cap.

        Args:
            budget, total_budget, risk_cap: as for `allocate`.
            beta, delta, cost, outbreak, edge_price, node_price: arrays in place of the layer's own.
            group_price: prices in place of those of the resources' `Groups`.

        Returns:
            The `Plan`.
        """
        limits = {"budget": budget, "total_budget": total_budget, "risk_cap": risk_cap}
        arrays = {"beta": beta, "delta": delta, "cost": cost, "outbreak": outbreak}
        arrays |= {"edge_price": edge_price, "node_price": node_price, "group_price": group_price}
        return plan_by(*self._problem(limits, arrays))

    def arguments(self, **given: ArrayLike | None) -> Arguments:
        """Every array that a call's plan depends on, by name.

        Args:
            given: the arguments of a call, whose shapes are checked.

        Returns:
            The layer's own arrays, under the given ones.
        """
        limits = {name: given.pop(name, None) for name in LIMITS}
        method, problem = self._problem(limits, given)
        found = split(problem, method.solver)[1]
        discount = found.pop("discount")
        del found["transmission"]
        if problem.linear.growth:
            del found["cost"], found["outbreak"]
        else:
            found["discount_rate" if problem.clock is None else "discount"] = discount
        if self.resources.groups is not None:
            found.setdefault("group_price", self.resources.groups.price)
        return found

    def _posed(self) -> AllocationProblem:
        options = {"differentiable": True, "smoothing": self.smoothing, "throw": self.throw}
        return pose(self.net, self.objective, self.resources, **options)

    def _problem(self, limits: dict, arrays: dict) -> tuple[Method, AllocationProblem]:
        """The method and the problem for the arguments of a call."""
        problem = self._posed().within(**limits)
        method, given = choose_method(problem, self.solver), {}
        for name, value in arrays.items():
            if value is not None:
                given[name] = _fitted(problem, name, value)
                # A method on the host checks traced values there, so that a NaN fails alone.
                if not (method.on_host and is_traced(value)):
                    given[name] = checked(name, given[name], 0, 1 if name == "outbreak" else np.inf)
        net, recurrence, resources = (
            _with(holder, given) for holder in (problem.net, problem.linear, problem.resources)
        )
        if given.keys() & {"beta", "delta"}:
            beta, delta = (np.zeros(r.shape) if is_traced(r) else r for r in (net.beta, net.delta))
            check_fits(Network(net.graph, None, beta, delta, periodic=net.periodic), self.objective)
        parts = {"net": net, "recurrence": recurrence, "resources": resources, "objective": None}
        return method, replace(problem, **parts, group_price=given.get("group_price"))


def _with(holder: Floats, arrays: dict[str, Floats]) -> Floats:
    """The pytree `holder` with those of `arrays` that it has a field for, unchecked."""
    names = [name for name in arrays if hasattr(holder, name)]
    if not names:
        return holder
    return eqx.tree_at(lambda h: [getattr(h, n) for n in names], holder, [arrays[n] for n in names])


def idle_arguments(problem: AllocationProblem) -> dict[str, str]:
    """The arrays of a call that have no effect on `problem`, each with the reason."""
    resources, idle = problem.resources, {}
    if problem.linear.growth:
        idle = dict.fromkeys(("cost", "outbreak"), "on a growth rate")
    if resources.groups is None:
        idle["group_price"] = "without groups"
    for price, bound in (("edge_price", "beta_min"), ("node_price", "delta_max")):
        if getattr(resources, bound) is None:
            idle[price] = f"without {bound}"
        elif resources.groups is not None:
            idle[price] = "with groups: give group_price"
    return idle


def _fitted(problem: AllocationProblem, name: str, value: ArrayLike) -> Floats:
    """An array of a call, with its shape checked."""
    if why := idle_arguments(problem).get(name):
        raise ValueError(f"{name} has no effect {why}.")
    net, groups = problem.net, problem.resources.groups
    if (
        name.endswith("price")
        and not isinstance(value, dict)
        and np.shape(value) == (problem.stages, 1)
    ):
        return as_floats(name, value)
    options = {
        "rows": "stages" if name.endswith("price") else "snapshots" if hasattr(net, name) else None,
        "missing": 0 if name == "outbreak" else None,
        "check": False,
    }
    if name == "group_price" and groups is not None:
        return per_group(name, value, len(groups), groups.labels, **options)
    return (per_edge if name in ("beta", "edge_price") else per_node)(name, value, net, **options)
