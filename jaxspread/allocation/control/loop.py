"""Receding-horizon control: measure, plan some stages ahead, buy the first, and repeat."""

import warnings
from array import array
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxspread._checks import checked, is_traced, per_item, scalar, whole
from jaxspread.allocation.control.horizon import Horizon
from jaxspread.allocation.control.outbreak import MeanField, StochasticRun
from jaxspread.allocation.control.planner import Planner
from jaxspread.allocation.control.trace import ControlTrace, Decision
from jaxspread.allocation.control.turning import turning_cost, turning_step
from jaxspread.allocation.errors import AllocationError, Unsupported
from jaxspread.allocation.problem import AllocationProblem, Feature, pose
from jaxspread.allocation.resources.resources import Resources
from jaxspread.allocation.uncertainty import Uncertainty
from jaxspread.dynamics.compartments import Compartments, as_compartments
from jaxspread.dynamics.progress import reporter
from jaxspread.network import Network
from jaxspread.network.labels import per_node
from jaxspread.risk.objective import Objective
from jaxspread.risk.recurrence import Recurrence
from jaxspread.solvers.geometric_program import ConicSolver

_COLUMNS = ("spent", "sites", "risk", "bound", "gap", "cost", "infected")
# Measured shares may have been rounded to 32 bits.
_ROUNDING = 1e-6


class Controller:
    """Model-predictive control, one step at a time on states that you measure.

    Each step minimises ``(state + epsilon) @ impact`` over the objective's stages and their tail,
    buys the first stage, and keeps the new rates (Wang, Zafar and Manchester). A step lasts one
    stage. The state takes the place of the objective's `outbreak`.

    >>> from jaxspread import StagedRisk
    >>> net = Network([0, 0], [1, 2], beta=1.0, delta=0.5)
    >>> risk = StagedRisk([0, 9, 1], 0.0, step=0.1, stages=1, aggregate="total")
    >>> controller = Controller(net, risk, Resources(beta_min=1e-3), budget=1.0)
    >>> controller.step([1, 0, 0]).edge_spend.round(6).tolist()
    [1.0, 0.0]

    Args:
        net, resources: as for `allocate`.
        objective: a `StagedRisk`, whose `stages` are the horizon.
        budget: the most to spend at a step; or one for each step, of which the last persists.
        model: ``"sis"`` or ``"sir"``, for the true risk. The plan and its bound serve both.
        epsilon: a small outbreak assumed at every node, so that no node is without weight.
        solver: `InteriorPoint`, the default, solves only the steps that cannot be certified from
            the step before. `Cvxpy` solves every step.
        history: whether to keep each step's state and spending, which takes memory at every step.
        uncertainty: as for `allocate`. Each step plans for it, and `bound` is its worst case or
            its mean. `net` stays the network whose rates and true risk are reported.
        sparsify, max_sites: as for `allocate`, for each step's plan over its horizon (Remark 11 of
            the paper). A step's `gap` is then against the best plan with any number of sites.
    """

    def __init__(
        self,
        net: Network,
        objective: Objective,
        resources: Resources,
        budget: ArrayLike = 10.0,
        *,
        model: str | Compartments = "sis",
        epsilon: float = 1e-8,
        solver: ConicSolver | None = None,
        history: bool = False,
        uncertainty: Uncertainty | None = None,
        sparsify: bool | float = False,
        max_sites: int | None = None,
    ) -> None:
        asked = {"uncertainty": uncertainty, "sparsify": sparsify, "max_sites": max_sites}
        problem = pose(net, objective, resources, budget=budget, **asked)
        recurrence = _recurrence(problem)
        self._budgets = np.atleast_1d(checked("budget", budget))
        if self._budgets.ndim != 1 or not self._budgets.size:
            raise ValueError("budget must be one number, or a flat list with one for each step.")
        self._epsilon = float(scalar("epsilon", epsilon, 0, 1, open_low=True))
        self._model = _plain_model(model)
        self._horizon = horizon = Horizon(net, problem)
        self._planner, self._mean_field = (
            Planner(horizon, problem, solver),
            MeanField(horizon, self._model),
        )
        self._cost = recurrence.node_values(net)[0]
        self._record = {name: array("d") for name in _COLUMNS}
        self._history: list[tuple[np.ndarray, ...]] | None = [] if history else None
        self._money, self._state = np.zeros(horizon.space.shape[1]), np.full(net.n, np.nan)
        self._in_force = horizon.force[0]
        self._gamma_m: float | None = None

    def step(self, state: ArrayLike, removed: ArrayLike | None = None) -> Decision:
        """Decide what to buy now, and take it as bought. If this raises, nothing has changed.

        Args:
            state: each node's probability of being infected, or its infected fraction.
            removed: under SIR, each node's removed share.

        Returns:
            What to buy now, the rates that follow, and the plan for the rest of the horizon.
        """
        horizon, net = self._horizon, self._horizon.net
        state, removed = self._measured(state, removed)
        budget = self._budget(horizon.stage + np.arange(horizon.clock.stages))
        x, impact, peak, gap = self._planner.plan(state + self._epsilon, budget)
        schedule = horizon.schedule(x)
        planned = horizon.price() * horizon.space.cost_model.cost(x)
        money = planned[0]
        edge_spend, node_spend, group_spend = self._shown(money)
        edge_plan, node_plan, _ = horizon.space.shown(planned)
        beta, delta = horizon.rates(schedule[0], horizon.snapshot(horizon.now))
        decision = Decision(
            step=horizon.stage,
            edge_spend=edge_spend,
            node_spend=node_spend,
            group_spend=group_spend,
            spent=float(money.sum()),
            sites=int(np.count_nonzero(money)),
            edge_plan=edge_plan,
            node_plan=node_plan,
            beta=beta,
            delta=delta,
            impact=impact,
            bound=float(impact @ state),
            risk=self._mean_field.risk(schedule, state, removed, self._cost, peak),
            gap=gap,
        )
        self._planner.advance(x[0])
        self._money, self._state, self._in_force = self._money + money, state, schedule[0]
        infected = state.sum() if net.population is None else state @ net.population
        row = vars(decision) | {"cost": self._cost @ state, "infected": infected}
        for name, column in self._record.items():
            column.append(row[name])
        if self._history is not None:
            self._history.append((state, decision.edge_spend.copy(), decision.node_spend.copy()))
        return decision

    @property
    def gamma_m(self) -> float:
        """Γ_M for the untouched network: see `ControlTrace`."""
        if self._gamma_m is None:
            horizon, solver = self._horizon, self._planner.solver
            lasting = float(horizon.effect[-1])
            self._gamma_m = turning_cost(horizon.net, self._cost, horizon.space, lasting, solver)
        return self._gamma_m

    def trace(self) -> ControlTrace:
        """The record of the steps so far."""
        horizon, clock = self._horizon, self._horizon.clock
        steps = np.arange(horizon.stage)
        columns: dict[str, Any] = {name: np.array(kept) for name, kept in self._record.items()}
        columns["sites"] = columns["sites"].astype(int)
        if self._history is not None:
            widths = {"states": horizon.net.n, "edge_history": len(horizon.net.source)}
            for k, (name, width) in enumerate((widths | {"node_history": horizon.net.n}).items()):
                columns[name] = np.reshape([row[k] for row in self._history], (len(steps), width))
        edge_spend, node_spend, group_spend = self._shown(self._money)
        return ControlTrace(
            time=steps * (clock.step * clock.steps_per_stage),
            budget=self._budget(steps),
            edge_spend=edge_spend,
            node_spend=node_spend,
            group_spend=group_spend,
            network=horizon.network(self._in_force),
            state=self._state,
            horizon=clock.stages,
            gamma_m=self.gamma_m,
            estimated_turn=turning_step(self.gamma_m, self._budgets),
            **columns,
        )

    def __repr__(self) -> str:
        return (
            f"Controller(horizon {self._horizon.clock.stages}, {self._horizon.stage:,} steps "
            f"taken, spent {self._money.sum():.6g})"
        )

    def _budget(self, steps: np.ndarray) -> np.ndarray:
        return self._budgets[np.minimum(steps, len(self._budgets) - 1)]

    def _measured(
        self, state: ArrayLike, removed: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray]:
        net = self._horizon.net
        if removed is not None and self._model != "sir":
            raise ValueError("No node is removed under SIS: give model='sir', or drop removed.")
        state, removed = _shares("state", state, net), _shares("removed", removed, net, 0.0)
        if (state + removed).max() > 1 + _ROUNDING:
            node = net.graph.name(int((state + removed).argmax()))
            raise ValueError(f"state and removed add up to more than 1 at node {node}.")
        return state, removed

    def _shown(self, money: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Money by site as money by edge, by node and by group."""
        edges, nodes, groups = self._horizon.space.shown(money[None])
        return edges[0], nodes[0], None if groups is None else groups[0]

    def _outbreak(
        self, initial: np.ndarray, key: Array | int | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The infected and removed shares before each step, as the purchases shape them."""
        horizon, per_stage = self._horizon, self._horizon.clock.steps_per_stage
        if key is not None:
            run = StochasticRun(horizon, self._model, initial, key)
            while True:
                now = horizon.now
                yield run.shares
                run.advance(now, self._in_force)
        self._mean_field.check_step()
        state, removed = initial, 0 * initial
        while True:
            now = horizon.now
            yield state, removed
            course = self._mean_field.course(now, self._in_force[None], state, removed, True)
            state, removed = np.clip(next(islice(course, per_stage - 1, None)), 0.0, 1.0)


def control(
    net: Network,
    objective: Objective,
    resources: Resources,
    initial: ArrayLike,
    budget: ArrayLike = 10.0,
    steps: int = 500,
    *,
    key: Array | int | None = None,
    model: str | Compartments = "sis",
    epsilon: float = 1e-8,
    solver: ConicSolver | None = None,
    history: bool = False,
    progress: Callable[[int, int], None] | bool | None = None,
    throw: bool = True,
    uncertainty: Uncertainty | None = None,
    sparsify: bool | float = False,
    max_sites: int | None = None,
) -> ControlTrace:
    """Run a `Controller` in closed loop, against the mean field or one stochastic run.

    The method is that of Wang, Zafar and Manchester, "Model predictive control of spreading
    processes via sparse resource allocation".

    Args:
        net, objective, resources: as for `Controller`.
        initial: each node's probability of being infected at the start.
        budget: the most to spend at a step; one number, or one for each step.
        steps: how many times to measure and buy.
        key: a JAX key or a seed for a stochastic run. Without it the mean field is controlled.
        model, epsilon, solver, history: as for `Controller`.
        progress: by default a bar on a terminal; False for none; or ``progress(done, steps)``.
        throw: whether to raise `AllocationError` at a step that has no plan. If False, the trace
            ends before that step and its `message` says why.
        uncertainty, sparsify, max_sites: as for `Controller`. The outbreak runs on `net`.

    Returns:
        The record of the run: spending, risk and its bound at each step, and the final network.

    >>> from jaxspread import StagedRisk
    >>> net = Network([0], [1], beta=1.0, delta=0.5)
    >>> risk = StagedRisk([0, 1], 0.0, step=0.1, stages=1, aggregate="total")
    >>> control(net, risk, Resources(beta_min=1e-3), [1, 0], 1.0, steps=2).spent.round(6).tolist()
    [1.0, 1.0]
    """
    steps = whole("steps", steps, 1)
    options: dict[str, Any] = {"epsilon": epsilon, "solver": solver, "history": history}
    options |= {"uncertainty": uncertainty, "sparsify": sparsify, "max_sites": max_sites}
    controller = Controller(net, objective, resources, budget, model=model, **options)
    per_item("budget", checked("budget", budget), steps, "step")
    outbreak = controller._outbreak(_shares("initial", initial, net), key)
    with reporter(progress, "Controlling {total:,} steps") as report:
        for done, (state, removed) in enumerate(islice(outbreak, steps), 1):
            try:
                controller.step(state, removed if controller._model == "sir" else None)
            except AllocationError as error:
                if throw:
                    raise
                return replace(controller.trace(), message=str(error))
            report(done, steps)
    return controller.trace()


def _shares(
    name: str, value: ArrayLike | None, net: Network, default: float | None = None
) -> np.ndarray:
    if is_traced(value):
        raise ValueError(f"Control runs on the host, so {name} cannot be traced.")
    return per_node(name, default if value is None else value, net, 0, 1, missing=0)


def _recurrence(problem: AllocationProblem) -> Recurrence:
    if problem.recurrence is None or problem.clock is None:
        raise TypeError(
            f"Control needs a StagedRisk, whose step and stages set its clock and its horizon; not "
            f"a {type(problem.objective).__name__}."
        )
    if problem.traced:
        raise ValueError(
            "Control runs on the host, so it cannot be traced. Under jit, vmap or grad, call an "
            "AllocationLayer with the state as its outbreak."
        )
    if Feature.SHARES in problem.needs:
        raise Unsupported("Control does not buy whole sites or doses: use model='log'.")
    if problem.recurrence.aggregate != "total":
        warnings.warn(
            "Control minimises the total risk of the state, since its nodes are infected together; "
            "aggregate='max' has no part in that. Give the objective aggregate='total'.",
            stacklevel=3,
        )
    return problem.recurrence


def _plain_model(model: str | Compartments) -> str:
    compartments = as_compartments(model, "Control")
    if not compartments.plain:
        raise ValueError(
            f"Control follows SIS or SIR with exponential periods, not {model!r}. Its plans and "
            "bounds hold for either: give model='sis' or 'sir', and pass measured states to step."
        )
    return compartments.name
