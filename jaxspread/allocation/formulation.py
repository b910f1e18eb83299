"""A problem written as the normal form, and a solver's iterates read back as decisions."""

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.certificate import Prices
from jaxspread.allocation.problem import Problem
from jaxspread.solvers.normal_form import Iterate, NormalForm, Start


class Formulation:
    """The normal form of `problem` in the `chosen` decisions; the others stay at 0.

    Its variables are the free log states, the chosen decisions and, for least reciprocal spending,
    the log of spending plus prices. Its terms are the system's, the joint bounds', the budgets',
    and those that define that last variable.

    Args:
        unit: under a cap, the money that counts as 1 in the objective.

    Attributes:
        states, decisions: the indices of the states and decisions that are variables.
        joint: the rows of `Allowed.joint` that are in the form.
        purses: for each budget in the form, its index, its terms, and the money that makes their
            multiplier a price.
    """

    def __init__(self, problem: Problem, chosen: np.ndarray, unit: float = 1.0) -> None:
        system, allowed, cap = problem.system, problem.allowed, problem.cap
        self.problem, self.unit = problem, 1.0 if cap is None else unit
        self.states, self.decisions = np.flatnonzero(system.free), np.flatnonzero(chosen)
        self.curved = allowed.levers.reciprocal
        states, count = len(self.states), len(self.decisions)
        self.part = slice(states, states + count)
        price, most = allowed.price[self.decisions], allowed.most[self.decisions]
        self._charge = charge = problem.charge[self.decisions]
        self.epigraph = cap is not None and self.curved and bool(charge.any())
        self._size = size = states + count + self.epigraph

        exponents = system.exponents()
        exponents = exponents if states == system.states else exponents[:, self.states]
        spare = sp.csr_array((len(system.row), int(self.epigraph)))
        self._blocks = [sp.hstack([exponents, -system.effect[:, self.decisions], spare], "csr")]
        self._constants, self._rows = [system.log_weight], [system.row]

        joint = allowed.joint[:, self.decisions]
        self.joint = np.flatnonzero(joint @ most > 1 + 1e-15)
        self._joint_terms = self._add(joint[self.joint], -np.ones(len(self.joint)), together=False)

        self.purses: list[tuple[int, slice, float]] = []
        greatest = allowed.spending(allowed.limit * chosen)
        for k, (paid, amount) in enumerate(allowed.purses):
            if greatest[paid].sum() > amount:
                within = np.zeros(len(chosen), bool)
                within[paid] = True
                self.purses.append((k, *self._add_budget(price * within[self.decisions], amount)))

        c, lo, hi = np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf)
        lo[self.part] = 0.0
        # A bound that a budget implies would only slow the solver down.
        limit = allowed.limit[self.decisions]
        hi[self.part] = np.where(most < limit, np.inf, limit)
        if cap is None:
            c[0] = 1.0
        else:
            hi[0] = np.log(cap)
            if self.epigraph:
                self._add_budget(charge, 0.0, epigraph=True)
                c[-1] = 1 + charge.sum() / unit
            else:
                c[self.part] = charge / unit
        F = sp.vstack(self._blocks, format="csr")
        self.form = NormalForm(
            c, F, np.concatenate(self._constants), np.concatenate(self._rows), lo, hi
        )

    def _add(self, block: sp.csr_array, constants: np.ndarray, together: bool) -> slice:
        """Append terms in the decisions, as one constraint or one each; return where they are."""
        first, count = sum(map(len, self._rows)), len(constants)
        if count:
            entries = block.data, block.indices + self.part.start, block.indptr
            self._blocks.append(sp.csr_array(entries, shape=(count, self._size)))
            self._constants.append(constants)
            self._rows.append(self._rows[-1][-1] + 1 + np.arange(count) * (not together))
        return slice(first, first + count)

    def _add_budget(
        self, price: np.ndarray, amount: float, epigraph: bool = False
    ) -> tuple[slice, float]:
        if not self.curved:
            return self._add(sp.csr_array(price[None] / amount), -np.ones(1), True), amount
        # sum(price * exp(x)) <= amount + sum(price), where the last variable scales the right side.
        paid, side = np.flatnonzero(price), amount + price.sum()
        count, width = len(paid), len(price) + self.epigraph
        block = sp.csr_array((np.ones(count), (np.arange(count), paid)), (count, width))
        if epigraph:
            block -= sp.csr_array((np.ones(count), (np.arange(count), [width - 1] * count)))
        return self._add(block, np.log(price[paid] / side), True), side

    def variables(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The variables for a decision and log states."""
        z = np.r_[y[self.states], x[self.decisions]]
        if not self.epigraph:
            return z
        return np.r_[z, np.log1p(2 * self.problem.bill(x) / self._charge.sum())]

    def start(self, x: np.ndarray, y: np.ndarray, flow: np.ndarray, gap: float) -> Start:
        """A solver's start at a decision, its log states and the system's term multipliers."""
        system, form = self.problem.system, self.form
        multipliers, weights = np.where(form.sizes > 1, 1.0, np.inf), np.zeros(len(form.sizes))
        multipliers[: len(system.owner)] = system.row_sums(flow)
        top = np.flatnonzero(system.owner == 0)
        weights[top] = 0.2 * multipliers[top]
        for _, terms, _ in self.purses:
            weights[form.row[terms]] = min(0.04, 0.2 / len(self.purses))
        return Start(self.variables(x, y), multipliers, weights, gap)

    def scale(self, iterate: Iterate) -> float:
        """The change of the objective that is a relative change of 1 in the value or spending."""
        if self.problem.cap is None:
            return 1.0
        objective = float(self.form.c @ iterate.z)
        return abs(self.form.c[-1] * np.expm1(-iterate.z[-1]) if self.epigraph else objective)

    def flow(self, iterate: Iterate) -> np.ndarray:
        return iterate.flow[: len(self.problem.system.row)]

    def prices(self, iterate: Iterate) -> Prices:
        allowed, unit = self.problem.allowed, self.unit
        if self.epigraph:
            unit = self._charge.sum() * np.exp(iterate.z[-1]) / self.form.c[-1]
        purses, joint = np.zeros(len(allowed.purses)), np.zeros(allowed.joint.shape[0])
        joint[self.joint] = unit * iterate.flow[self._joint_terms]
        for k, terms, money in self.purses:
            purses[k] = unit * iterate.flow[terms].sum() / money
        return Prices(1.0 if self.problem.cap is None else unit * iterate.upper[0], purses, joint)

    def decision(self, iterate: Iterate, snap: float = 1.0) -> np.ndarray:
        """The flat decision, with entries that are bound for a bound put exactly there.

        An entry is bound for one where its distance, against its range, is less than `snap` times
        the bound's multiplier, against the other forces on it.
        """
        allowed, part = self.problem.allowed, self.part
        most, x = allowed.most[self.decisions], iterate.z[part]
        forces = (iterate.flow @ abs(self.form.F) + self.form.c)[part] + 1e-300
        reach = snap * np.minimum(most, np.clip(x.max(initial=0.0), 0.0, 1.0))
        x = np.where(x < reach * iterate.lower[part] / forces, 0.0, x)
        x = np.where((x > 0) & (most - x < reach * iterate.upper[part] / forces), most, x)
        whole = np.zeros(len(allowed.price))
        whole[self.decisions] = x
        return whole
