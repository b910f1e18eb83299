"""What receding-horizon control returns: one step's decision, and the record of a run."""

from dataclasses import dataclass

import numpy as np

from jaxspread.network import Network


@dataclass(frozen=True, eq=False)
class Decision:
    """What to buy now, and what the plan over the horizon achieves.

    Attributes:
        step: which control step this is, from 0.
        edge_spend, node_spend: new spending, exactly 0 where nothing is spent.
        group_spend: the same money by group, if spending is tied.
        spent: all of it.
        sites: how many edges, nodes or groups get some.
        edge_plan, node_plan: the spending planned for each stage of the horizon. Only the first
            row is bought; the next step plans the rest again.
        beta, delta: the rates in force from now.
        impact: the linear model's discounted cost of an outbreak at each node, under the plan.
        bound: ``state @ impact``, which bounds the expected cost of SIS and SIR under the plan.
        risk: the mean field's discounted cost from this state, under the plan.
        gap: the proven relative optimality gap of ``(state + epsilon) @ impact``.
    """

    step: int
    edge_spend: np.ndarray
    node_spend: np.ndarray
    group_spend: np.ndarray | None
    spent: float
    sites: int
    edge_plan: np.ndarray
    node_plan: np.ndarray
    beta: np.ndarray
    delta: np.ndarray
    impact: np.ndarray
    bound: float
    risk: float
    gap: float

    def __repr__(self) -> str:
        return (
            f"Decision(step {self.step}: spent {self.spent:.6g} on {self.sites:,} sites, "
            f"risk {self.risk:.6g}, bound {self.bound:.6g}, gap {self.gap:.1e})"
        )


@dataclass(frozen=True, eq=False)
class ControlTrace:
    """The record of a closed loop.

    Attributes:
        time, budget: for each step, when it began and what it could spend.
        spent, sites, risk, bound, gap: for each step, as in `Decision`.
        cost, infected: for each step, ``cost @ state``, and the nodes or people infected.
        edge_spend, node_spend, group_spend: spending over the whole run.
        network: the network with the purchases that are in force after the last step.
        state: the state at the last step.
        horizon: how many stages each step planned.
        gamma_m: the least spending after which every infected node loses cost faster than it
            passes cost on (Wang et al.'s Γ_M). Infinite if none does; NaN if it was not solved.
        estimated_turn: the step by which the budgets add up to `gamma_m`, if they ever do. The
            controller spends on other sites, so this only estimates when the bound starts to fall.
        message: why the run ended early, if it did.
        states, edge_history, node_history: each step's state and spending, if asked for.
    """

    time: np.ndarray
    budget: np.ndarray
    spent: np.ndarray
    sites: np.ndarray
    risk: np.ndarray
    bound: np.ndarray
    gap: np.ndarray
    cost: np.ndarray
    infected: np.ndarray
    edge_spend: np.ndarray
    node_spend: np.ndarray
    group_spend: np.ndarray | None
    network: Network
    state: np.ndarray
    horizon: int
    gamma_m: float
    estimated_turn: int | None
    message: str = ""
    states: np.ndarray | None = None
    edge_history: np.ndarray | None = None
    node_history: np.ndarray | None = None

    @property
    def steps(self) -> int:
        return len(self.spent)

    @property
    def observed_turn(self) -> int | None:
        """The step after which the bound never rose; None if it was rising at the end."""
        rises = np.flatnonzero(self.bound[1:] > self.bound[:-1] * (1 + 1e-9))
        turn = int(rises[-1]) + 1 if rises.size else 0
        return turn if turn < self.steps - 1 else None

    def __repr__(self) -> str:
        parts = [f"{self.steps:,} steps at horizon {self.horizon}"]
        if self.steps:
            turn = self.observed_turn
            parts += [
                f"spent {self.spent.sum():.6g}",
                f"risk {self.risk[0]:.4g} to {self.risk[-1]:.4g}",
                "bound not yet falling" if turn is None else f"bound falls from step {turn:,}",
                f"gap at most {self.gap.max():.1e}",
            ]
        return f"ControlTrace({', '.join(parts)}{'. ' * bool(self.message)}{self.message})"
