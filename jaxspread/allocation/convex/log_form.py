"""A program in logarithms, as solvers take it, and a solver's iterates read back as decisions."""

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.convex.certificate import ShadowPrices
from jaxspread.allocation.convex.posynomials import TINY
from jaxspread.allocation.convex.program import Program
from jaxspread.allocation.resources.space import SLACK_ROW
from jaxspread.solvers.geometric_program import GeometricProgram, Iterate, Start

# A start that lies on a linear row gives it this multiplier; and is moved inside its bounds by this
# share of a usual purchase.
_ON_A_ROW, _INSIDE = 0.1, 0.1


class LogForm:
    """The geometric program of `program` in the `chosen` decisions; the others stay at 0.

    Its variables are the free log states, the chosen decisions and, for least spending at a curved
    cost, the log of spending plus prices. Its terms are the system's, the joint bounds', the
    budgets', and those that define that last variable.

    Args:
        unit: under a cap, the money that counts as 1 in the objective.

    Attributes:
        states, decisions: the indices of the states and decisions that are variables.
        chosen: those decisions as a mask.
        joint: the rows of `DecisionSpace.rows` that are in the form.
        budgets: for each budget in the form, its index, its terms, and the money that makes their
            multiplier a price.
    """

    def __init__(self, program: Program, chosen: np.ndarray, unit: float = 1.0) -> None:
        system, space, cap = program.system, program.space, program.cap
        self.program, self.unit = program, 1.0 if cap is None else unit
        self.states, self.decisions = np.flatnonzero(system.free), np.flatnonzero(chosen)
        self.chosen = chosen.copy()
        self.curved = not space.cost_model.linear
        states, count = len(self.states), len(self.decisions)
        self.part = slice(states, states + count)
        price, most = space.prices[self.decisions], space.most[self.decisions]
        self._charge = charge = program.charge[self.decisions]
        self.epigraph = cap is not None and self.curved and bool(charge.any())
        self._size = size = states + count + self.epigraph

        exponents = system.exponents()
        exponents = exponents if states == system.states else exponents[:, self.states]
        spare = sp.csr_array((len(system.row), int(self.epigraph)))
        self._blocks = [sp.hstack([exponents, -system.effect[:, self.decisions], spare], "csr")]
        self._constants, self._rows = [system.log_weight], [system.row]

        joint, sides = space.rows.matrix[:, self.decisions], space.rows.sides
        self.joint = np.flatnonzero(joint.maximum(0) @ most > SLACK_ROW * sides)
        # A demand comes in the user's units, and is scaled like a budget's row.
        self._joint_units = np.ones(len(self.joint))
        if space.demands is not None:
            span = abs(joint[self.joint]).multiply(most).max(1).toarray()
            self._joint_units = np.where(sides[self.joint] != 0, np.abs(sides[self.joint]), span)
        block = sp.csr_array(sp.diags_array(1 / self._joint_units) @ joint[self.joint])
        self._joint_terms = self._add(block, -sides[self.joint] / self._joint_units, together=False)

        self.budgets: list[tuple[int, slice, float]] = []
        greatest = space.spending(space.upper * chosen)
        for k, (paid, amount) in enumerate(space.budgets):
            if greatest[paid].sum() > amount:
                within = np.zeros(len(chosen), bool)
                within[paid] = True
                self.budgets.append((k, *self._add_budget(price * within[self.decisions], amount)))

        c, lo, hi = np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf)
        lo[self.part] = 0.0
        # A bound that a budget implies would only slow the solver down.
        limit = space.upper[self.decisions]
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
        self.form = GeometricProgram(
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
        # sum(price * share * exp(power * x)) <= amount + sum(price), over the cost model's terms.
        # In an epigraph, the last variable scales the right side.
        paid, side = np.flatnonzero(price), amount + price.sum()
        shares, powers = np.repeat(self.program.space.cost_model.terms, len(paid), 0).T
        paid, terms = np.resize(paid, len(powers)), np.arange(len(powers))
        block = sp.csr_array((powers, (terms, paid)), (len(terms), len(price) + self.epigraph))
        if epigraph:
            block -= sp.csr_array((np.ones(len(terms)), (terms, [len(price)] * len(terms))))
        return self._add(block, np.log(shares * price[paid] / side), True), side

    def variables(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The variables for a decision and log states."""
        z = np.r_[y[self.states], x[self.decisions]]
        if not self.epigraph:
            return z
        return np.r_[z, np.log1p(2 * self.program.bill(x) / self._charge.sum())]

    def start(self, x: np.ndarray, y: np.ndarray, multipliers: np.ndarray, gap: float) -> Start:
        """A solver's start at a decision, its log states and the system's term multipliers."""
        system, form = self.program.system, self.form
        row_multipliers, weights = np.where(form.sizes > 1, 1.0, np.inf), np.zeros(len(form.sizes))
        if (space := self.program.space).demands is not None:
            # To meet demands the decision was moved onto rows and bounds, where no start can be.
            row_multipliers[:] = np.where(form.sizes > 1, 1.0, _ON_A_ROW)
            edge = _INSIDE * np.minimum(space.most, x[self.decisions].mean() or 1.0)
            x = np.clip(x, edge, space.upper - edge)
        row_multipliers[: len(system.owner)] = system.row_sums(multipliers)
        top = np.flatnonzero(system.owner == 0)
        weights[top] = 0.2 * row_multipliers[top]
        for _, terms, _ in self.budgets:
            weights[form.row[terms]] = min(0.04, 0.2 / len(self.budgets))
        return Start(self.variables(x, y), row_multipliers, weights, gap)

    def scale(self, iterate: Iterate) -> float:
        """The change of the objective that is a relative change of 1 in the value or spending."""
        if self.program.cap is None:
            return 1.0
        objective = float(self.form.c @ iterate.z)
        return abs(self.form.c[-1] * np.expm1(-iterate.z[-1]) if self.epigraph else objective)

    def multipliers(self, iterate: Iterate) -> np.ndarray:
        return iterate.multipliers[: len(self.program.system.row)]

    def prices(self, iterate: Iterate) -> ShadowPrices:
        space, unit = self.program.space, self.unit
        if self.epigraph:
            unit = self._charge.sum() * np.exp(iterate.z[-1]) / self.form.c[-1]
        budgets, joint = np.zeros(len(space.budgets)), np.zeros(len(space.rows.sides))
        joint[self.joint] = unit * iterate.multipliers[self._joint_terms] / self._joint_units
        for k, terms, money in self.budgets:
            budgets[k] = unit * iterate.multipliers[terms].sum() / money
        return ShadowPrices(
            1.0 if self.program.cap is None else unit * iterate.upper[0], budgets, joint
        )

    def decision(self, iterate: Iterate, snap: float = 1.0) -> np.ndarray:
        """The flat decision, with entries that are bound for a bound put exactly there.

        An entry is bound for one where its distance, against its range, is less than `snap` times
        the bound's multiplier, against the other forces on it.
        """
        space, part = self.program.space, self.part
        most, x = space.most[self.decisions], iterate.z[part]
        forces = (iterate.multipliers @ abs(self.form.F) + self.form.c)[part] + TINY
        reach = snap * np.minimum(most, np.clip(x.max(initial=0.0), 0.0, 1.0))
        x = np.where(x < reach * iterate.lower[part] / forces, 0.0, x)
        x = np.where((x > 0) & (most - x < reach * iterate.upper[part] / forces), most, x)
        whole = np.zeros(len(space.prices))
        whole[self.decisions] = x
        return whole
