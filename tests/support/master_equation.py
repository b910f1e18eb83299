"""The exact distribution of SIS and SIR on a few nodes, by listing every state."""

import itertools

import numpy as np
from scipy.linalg import expm
from scipy.stats import binom


class Chain:
    """A state gives each node its numbers (infected, removed). Nodes hold one unless told."""

    def __init__(self, net, model="sis"):
        self.net, self.immune = net, model == "sir"
        self.people = np.ones(net.n, int) if net.population is None else net.population.astype(int)
        options = [
            [(i, r) for i in range(size + 1) for r in range((size - i) * self.immune + 1)]
            for size in self.people
        ]
        self.states = list(itertools.product(*options))
        self.index = {state: k for k, state in enumerate(self.states)}
        self.infected, self.removed = np.array(self.states).transpose(2, 0, 1)
        self.share = self.infected / self.people

    def initial(self, chance):
        return binom.pmf(self.infected, self.people, chance).prod(1) * ~self.removed.any(1)

    def rates(self, snapshot, row):
        beta, delta = (rate[snapshot] for rate in self.net.rates())
        outside = np.zeros(self.net.n) if self.net.background is None else self.net.background
        return beta, delta, np.atleast_2d(outside)[row]

    def generator(self, snapshot=0, row=0):
        beta, delta, outside = self.rates(snapshot, row)
        matrix = np.zeros((len(self.states),) * 2)
        for k, state in enumerate(self.states):
            exposure = beta * self.share[k, self.net.source]
            force = outside + np.bincount(self.net.target, exposure, self.net.n)
            for node, (i, r) in enumerate(state):
                moves = {
                    (i + 1, r): (self.people[node] - i - r) * force[node],
                    (i - 1, r + self.immune): i * delta[node],
                }
                for after, rate in moves.items():
                    if rate:
                        matrix[k, self.index[(*state[:node], after, *state[node + 1 :])]] += rate
        return matrix - np.diag(matrix.sum(1))

    def flow(self, time, snapshot=0, row=0):
        return expm(time * self.generator(snapshot, row))

    def step(self, step, snapshot=0, row=0):
        beta, delta, outside = self.rates(snapshot, row)
        matrix = np.zeros((len(self.states),) * 2)
        for k, state in enumerate(self.states):
            escape = 1 - step * outside
            exposure = np.minimum(step * beta * self.share[k, self.net.source], 1)
            np.multiply.at(escape, self.net.target, 1 - exposure)
            matrix[k] = 1
            for node, (i, r) in enumerate(state):
                susceptible, chance = self.people[node] - i - r, np.zeros(len(self.states))
                for healed in range(i + 1):
                    cases = self.infected[:, node] - i + healed
                    chance += (
                        (self.removed[:, node] == r + healed * self.immune)
                        * binom.pmf(healed, i, step * delta[node])
                        * binom.pmf(cases, susceptible, 1 - escape[node])
                    )
                matrix[k] *= chance
        return matrix

    def count(self, state):
        """How many runs of a `State` ended in each state."""
        rows, counts = np.unique(np.stack(state, axis=-1), axis=0, return_counts=True)
        seen = np.zeros(len(self.states))
        seen[[self.index[tuple(map(tuple, row.tolist()))] for row in rows]] = counts
        return seen
