"""The master equation of any `Compartments` with whole shapes, on a few nodes or people."""

import itertools
import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply, spsolve

from jaxspread.dynamics.compartments import as_model


class PhasedChain:
    """A state puts each person in a phase: susceptible, latent, infectious, removed or closed.

    Every person is followed apart, so that nothing here shares the simulators' counting.
    """

    def __init__(self, net, model, closable=False):
        self.net, self.model = net, as_model(model)
        latent, infectious = self.model.phases()
        self.first, self.removed = 1 + latent, 1 + latent + infectious
        self.people = np.ones(net.n, int) if net.population is None else net.population.astype(int)
        self.node = np.repeat(np.arange(net.n), self.people)
        self.base = self.removed + self.model.removes + closable
        self.phase = np.array(list(itertools.product(range(self.base), repeat=len(self.node))))
        self.stride = self.base ** np.arange(len(self.node))[::-1]
        member = np.eye(net.n)[self.node]
        self.infectious = ((self.phase >= self.first) & (self.phase < self.removed)) @ member
        self.exposed = ((self.phase > 0) & (self.phase < self.first)) @ member
        self.immune = (self.phase == self.removed) @ member
        self.member = member

    def initial(self, outbreak, one=False, immune=0.0, exposed=0.0, closed=0.0, known=False):
        """The law at time 0. A closed person takes the last phase, which nothing leaves."""
        outbreak, immune, exposed, closed, known = (
            np.broadcast_to(part, self.net.n)[self.node] * 1.0
            for part in (outbreak, immune, exposed, closed, known)
        )

        def law(source, latent, spared):
            table, shut = np.zeros((len(self.node), self.base)), closed * (1 - known)
            table[:, self.first] += source * (1 - shut)
            table[:, 1] += latent * (1 - shut)
            table[:, 0] += (1 - source - latent - spared) * (1 - closed)
            if spared.any():
                table[:, self.removed] += spared * (1 - closed)
            table[:, -1] += 1 - table.sum(1)
            return table[np.arange(len(self.node)), self.phase].prod(1)

        if not one:
            return law(outbreak, exposed, np.minimum(immune, 1 - outbreak - exposed))
        weights = outbreak / self.people[self.node]
        each = [law(row, 0 * row, immune * (1 - row)) for row in np.eye(len(self.node))]
        return weights @ np.array(each) / weights.sum()

    def _rates(self, snapshot, row, net):
        """The rate of each edge's exposure in each state, the background, and of leaving phases."""
        beta, delta = (rate[snapshot] for rate in net.rates())
        outside = np.zeros(net.n) if net.background is None else np.atleast_2d(net.background)[row]
        exposure = beta * (self.infectious / self.people)[:, net.source]
        leave, model = np.zeros((len(self.node), self.base)), self.model
        leave[:, 1 : self.first] = (self.first - 1) / (model.latent or 1)
        leave[:, self.first : self.removed] = model.infectious_shape * delta[self.node, None]
        if model.wanes:
            leave[:, self.removed] = 1 / model.immunity
        return exposure, outside, leave[np.arange(len(self.node)), self.phase]

    def _after(self):
        back = self.phase == self.removed - (not self.model.removes)
        return np.where(back | (self.phase == self.base - 1), 0, self.phase + 1)

    def generator(self, snapshot=0, row=0, net=None):
        """The generator, and the rate of new cases at each node in each state."""
        net = net or self.net
        exposure, outside, leave = self._rates(snapshot, row, net)
        force = outside + exposure @ np.eye(net.n)[net.target]
        catch = force[:, self.node] * (self.phase == 0)
        here = np.arange(len(self.phase))[:, None] + 0 * self.phase
        there = here + (self._after() - self.phase) * self.stride
        moves = sp.csr_array(
            ((catch + leave).ravel(), (here.ravel(), there.ravel())), (len(here),) * 2
        )
        return moves - sp.diags_array(moves.sum(1)), catch @ self.member

    def step(self, step, snapshot=0, row=0):
        """The matrix of one step, and the mean new cases at each node in each state."""
        net = self.net
        exposure, outside, leave = self._rates(snapshot, row, net)
        escape = np.log1p(-np.minimum(step * exposure, 1 - 1e-16)) @ np.eye(net.n)[net.target]
        catch = (1 - (1 - step * outside) * np.exp(escape))[:, self.node] * (self.phase == 0)
        chance, jump = catch + step * leave, (self._after() - self.phase) * self.stride
        here, matrix = np.arange(len(chance)), np.zeros((len(chance),) * 2)
        for moved in itertools.product([0, 1], repeat=len(self.node)):
            np.add.at(
                matrix, (here, here + jump @ moved), np.where(moved, chance, 1 - chance).prod(1)
            )
        return matrix, catch @ self.member

    def cost(self, law, cost, until=math.inf, per="case", discount_rate=0.0, net=None, spans=None):
        """The expected cost. `spans` lists (length, snapshot, row) where rates change."""
        cost = np.broadcast_to(cost, self.net.n)
        total = law @ (self.infectious + self.exposed) @ cost if per == "case" else 0.0
        for length, *phase in spans or [(until, 0, 0)]:
            matrix, cases = self.generator(*phase, net)
            rate = (cases if per == "case" else self.infectious) @ cost
            matrix = matrix - discount_rate * sp.eye_array(len(law))
            if length == math.inf:
                live = np.flatnonzero(matrix.diagonal() < 0)
                return total + law[live] @ spsolve(-matrix[live][:, live].tocsc(), rate[live])
            wide = sp.block_array([[matrix, rate[:, None]], [None, np.zeros((1, 1))]])
            *law, total = expm_multiply(length * wide.T.tocsc(), np.append(law, total))
            law = np.array(law)
        return total
