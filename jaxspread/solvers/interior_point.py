"""A primal-dual interior-point method for the normal form."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import wrightomega

from jaxspread._checks import scalar, whole
from jaxspread.solvers.newton import NewtonSystem
from jaxspread.solvers.normal_form import Iterate, NormalForm, Start


@dataclass(frozen=True)
class InteriorPoint:
    """The default solver: Mehrotra's method on the optimality conditions of the dual programme.

    Each exponential term has its own multiplier (Kortanek, Xu and Ye), so no exponential is ever
    evaluated and a start need not be feasible. It factors a sparse matrix at each step, on the CPU
    and in 64 bits.

    Args:
        tol: the relative gap that the certificate must show.
        max_steps: the most steps of one attempt.
    """

    tol: float = 1e-6
    max_steps: int = 300

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", float(scalar("tol", self.tol, 1e-12, 0.5)))
        whole("max_steps", self.max_steps, 1)

    @property
    def name(self) -> str:
        return "InteriorPoint"

    def iterates(self, form: NormalForm, start: Start) -> Iterator[Iterate]:
        """Take bold steps while they make headway, then start again with more careful ones."""
        newton, steps = NewtonSystem(form), 0
        for boldness, patience in _ATTEMPTS:
            path, best, idle = _Path(form, newton, start, boldness), np.inf, 0
            for _ in range(self.max_steps):
                yield path.iterate(steps)
                best, idle = (path.error, 0) if path.error < 0.9 * best else (best, idle + 1)
                if idle > patience or path.gap < 1e-17 or not path.advance():
                    break
                steps += 1


# Boldness is the share of flows and slacks for which a step is not shortened: they are clipped
# instead. Flows span many decades, and the smallest would otherwise hold back the rest. Patience is
# how many steps may pass without progress.
_ATTEMPTS = ((0.04, 6), (0.004, 12), (0.0, 40))
# The share of the barrier that an upper bound on an otherwise free variable carries.
_CAP_WEIGHT = 0.04


class _Path:
    """The current point, with its residuals. Products of flow and slack follow `weight`."""

    def __init__(
        self, form: NormalForm, newton: NewtonSystem, start: Start, boldness: float
    ) -> None:
        self.form, self.newton, self.bold = form, newton, boldness > 0
        count = len(newton.g)
        self.ignored = int(boldness * count)
        self.z = start.z.copy()
        self.flow, self.slack = _centred(newton, start)
        shares = np.zeros(count)
        shares[: len(form.g)] = start.weights[form.row] * (form.sizes == 1)[form.row]
        shares[count - len(newton.upper) :] = _CAP_WEIGHT * (form.lo[newton.upper] == -np.inf)
        weight = np.maximum(shares * count, 1.0)
        self.flow *= weight
        self.weight = weight / weight.sum()
        self.reach = np.minimum(form.hi - form.lo, 1.0)
        self._measure()

    def _measure(self, mend: bool = False) -> None:
        """With `mend`, first move each slack some way towards the value that leaves no residual."""
        newton, flow = self.newton, self.flow
        exact = -newton.g - newton.F @ self.z
        curved, row = newton.curved_terms, newton.curved_rows
        part = flow[curved]
        exact[curved] += np.log(part / np.bincount(row, part)[row])
        if mend:
            self.slack = np.clip(exact, 0.1 * self.slack, 10 * self.slack)
        self.primal = self.slack - exact
        self.dual = self.form.c + newton.Ft @ flow
        self.gap = float(flow @ self.slack)
        self.residual = float(flow @ np.abs(self.primal) + np.abs(self.dual) @ self.reach)
        self.error = self.gap + self.residual

    def iterate(self, steps: int) -> Iterate:
        newton, terms = self.newton, len(self.form.g)
        lower, upper = np.zeros((2, len(self.z)))
        lower[newton.lower], upper[newton.upper] = np.split(self.flow[terms:], [len(newton.lower)])
        point = newton, self.flow, self.slack
        return Iterate(self.z, self.flow[:terms], lower, upper, self.error, steps, point)

    def advance(self) -> bool:
        """Take one step, or say that none can be found."""
        for damping in (1e-14, 1e-10, 1e-6):
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    self.newton.factor(self.flow, self.slack, damping)
                    point = self._step()
            except (FloatingPointError, RuntimeError, ValueError):
                continue
            if all(np.isfinite(part).all() for part in point):
                self.z, self.flow, self.slack = point
                self._measure(mend=self.bold)
                return True
        return False

    def _step(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # Changes of flow and slack are relative to their values, and sum to `aim - 1`.
        flow, slack, solve, bold = self.flow, self.slack, self.newton.solve, self.bold
        refine, most = (0, 0.3) if bold else (1, 0.9)
        of_flow = solve(self.dual, self.primal - slack, refine)[1] / flow
        of_slack = -1 - of_flow
        forward, back = self._length(of_slack), self._length(of_flow)
        product = flow * slack
        left = product @ (np.maximum(1 + forward * of_slack, 0) * np.maximum(1 + back * of_flow, 0))
        centring = (left / self.gap) ** 2 if bold else max(left / self.gap, 0.1)
        # Complementarity that runs ahead of the residuals leaves the point stuck at the boundary.
        centring = min(max(centring, 0.02 * self.residual / self.gap), most)
        aim = centring * self.gap * self.weight / product
        if bold:
            aim = np.clip(aim - forward * back * of_flow * of_slack, -10, np.maximum(aim, 10))
        dz, dflow = solve(self.dual, self.primal + slack * (aim - 1), refine)
        of_flow = dflow / flow
        of_slack = aim - 1 - of_flow
        floor = min(max(centring, 0.01), 0.25)
        forward, back = self._length(of_slack, 1 - floor), self._length(of_flow, 1 - floor)
        if not bold:
            both = min(forward, back)
            return self.z + both * dz, flow + both * dflow, slack * (1 + both * of_slack)
        # Where next to nothing flows, nothing else keeps a clipped point from running away.
        slack = np.minimum(slack * np.maximum(1 + forward * of_slack, floor), slack + 5)
        flow = flow * np.maximum(1 + back * of_flow, floor)
        flow = np.maximum(flow, 0.003 * (flow @ slack) * self.weight / slack)
        return self.z + np.clip(forward * dz, -10, 10), flow, slack

    def _length(self, change: np.ndarray, fall: float = 1.0) -> float:
        """The longest step, up to 1, in which only ignored entries change by less than `-fall`."""
        worst = np.partition(change, self.ignored)[self.ignored] if self.ignored else change.min()
        return fall / max(-float(worst), fall)


def _centred(newton: NewtonSystem, start: Start) -> tuple[np.ndarray, np.ndarray]:
    """Flows and slacks with equal products, that fit `start` as well as they can."""
    exponent = newton.F @ start.z + newton.g
    mu = start.gap / len(exponent)
    total = np.full(newton.row[-1] + 1, np.inf)
    total[: len(start.multipliers)] = np.maximum(start.multipliers, mu)
    slack = np.maximum(-exponent, mu / total[newton.row])
    slack[slack <= 0] = 1.0
    curved, row = newton.curved_terms, newton.curved_rows
    for _ in range(3):
        # slack = log(share) - exponent, with share = mu / (slack * total).
        argument = np.log(mu / np.clip(total[row], mu, 1e100)) - exponent[curved]
        slack[curved] = np.maximum(wrightomega(argument), 1e-3 * mu)
        total = np.bincount(row, mu / slack[curved])
    return mu / slack, slack
