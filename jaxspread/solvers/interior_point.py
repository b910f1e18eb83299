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
        """Take bold steps while they make headway, then start again with careful ones."""
        newton = NewtonSystem(form)
        steps = 0
        for bold, patience in ((True, 8), (False, 40)):
            path, best, idle = _Path(form, newton, start), np.inf, 0
            for _ in range(self.max_steps):
                yield path.iterate(steps)
                best, idle = (path.error, 0) if path.error < 0.9 * best else (best, idle + 1)
                if idle > patience or path.gap < 1e-17 or not path.advance(bold):
                    break
                steps += 1


class _Path:
    """The current point, with its residuals."""

    def __init__(self, form: NormalForm, newton: NewtonSystem, start: Start) -> None:
        self.form, self.newton = form, newton
        self.z = start.z.copy()
        self.flow, self.slack = _centred(newton, start)
        self.reach = np.minimum(form.hi - form.lo, 1.0)
        self._measure()

    def _measure(self) -> None:
        newton, flow = self.newton, self.flow
        self.dual = self.form.c + newton.Ft @ flow
        self.primal = self.slack + newton.F @ self.z + newton.g
        curved = newton.curved_terms
        row, part = newton.row[curved], flow[curved]
        self.primal[curved] -= np.log(part / np.bincount(row, part)[row])
        self.gap = float(flow @ self.slack)
        self.residual = float(flow @ np.abs(self.primal) + np.abs(self.dual) @ self.reach)
        self.error = self.gap + self.residual

    def iterate(self, steps: int) -> Iterate:
        newton, terms = self.newton, len(self.form.g)
        lower, upper = np.zeros((2, len(self.z)))
        lower[newton.lower], upper[newton.upper] = np.split(self.flow[terms:], [len(newton.lower)])
        point = newton, self.flow, self.slack
        return Iterate(self.z, self.flow[:terms], lower, upper, self.error, steps, point)

    def advance(self, bold: bool) -> bool:
        """Take one step, or say that none can be found."""
        for damping in (1e-14, 1e-10, 1e-6):
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    self.newton.factor(self.flow, self.slack, damping)
                    point = self._step(bold)
            except (FloatingPointError, RuntimeError, ValueError):
                continue
            if all(np.isfinite(part).all() for part in point):
                self.z, self.flow, self.slack = point
                self._measure()
                return True
        return False

    def _step(self, bold: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # Changes of flow and slack are relative to their values, and sum to `aim - 1`.
        flow, slack, solve = self.flow, self.slack, self.newton.solve
        ignored = int(IGNORED * len(flow)) if bold else 0
        refine = 0 if bold else 1
        of_flow = solve(self.dual, self.primal - slack, refine)[1] / flow
        of_slack = -1 - of_flow
        forward, back = _length(of_slack, ignored), _length(of_flow, ignored)
        product = flow * slack
        left = product @ (np.maximum(1 + forward * of_slack, 0) * np.maximum(1 + back * of_flow, 0))
        centring = min((left / self.gap) ** 2, 0.3) if bold else np.clip(left / self.gap, 0.1, 0.9)
        # Complementarity that runs ahead of the residuals leaves the point stuck at the boundary.
        centring = max(centring, min(LAG * self.residual / self.gap, 0.3 if bold else 0.9))
        aim = centring * self.gap / len(flow) / product
        if bold:
            aim -= forward * back * of_flow * of_slack
        dz, dflow = solve(self.dual, self.primal + slack * (aim - 1), refine)
        of_flow = dflow / flow
        of_slack = aim - 1 - of_flow
        floor = float(np.clip(centring, 0.01, 0.3))
        forward, back = (_length(part / (1 - floor), ignored) for part in (of_slack, of_flow))
        if not bold:
            forward = back = min(forward, back)
        return (
            self.z + forward * dz,
            flow * np.maximum(1 + back * of_flow, floor),
            slack * np.maximum(1 + forward * of_slack, floor),
        )


# A bold step is not shortened for this share of the flows and slacks; they are clipped instead.
IGNORED = 0.02
LAG = 0.02


def _length(change: np.ndarray, ignored: int) -> float:
    """The longest step, up to 1, that keeps all but `ignored` entries of ``1 + change`` positive."""
    worst = np.partition(change, ignored)[ignored] if ignored else change.min()
    return 1 / max(-float(worst), 1.0)


def _centred(newton: NewtonSystem, start: Start) -> tuple[np.ndarray, np.ndarray]:
    """Flows and slacks with equal products, that fit `start` as well as they can."""
    exponent = newton.F @ start.z + newton.g
    mu = start.gap / len(exponent)
    slack = np.where(exponent < 0, -exponent, 1.0)
    curved = newton.curved_terms
    row, total = newton.row[curved], start.multipliers
    for _ in range(3):
        # slack = log(share) - exponent, with share = mu / (slack * total).
        argument = np.log(mu / np.maximum(total[row], mu)) - exponent[curved]
        slack[curved] = np.maximum(wrightomega(argument), 1e-3 * mu)
        total = np.bincount(row, mu / slack[curved])
    return mu / slack, slack
