"""The problem that control faces at each step: the network from now on, and what is in force."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.convex.posynomials import TINY, PosynomialSystem
from jaxspread.allocation.convex.program import Program
from jaxspread.allocation.convex.terms import build_system
from jaxspread.allocation.problem import AllocationProblem
from jaxspread.network import Network
from jaxspread.risk.timeline import steps_per_snapshot

# A site or a rate with less than this share of its room left has met its bound.
SPENT_UP = 1e-11


class Horizon:
    """The stages ahead of a controller, on `net`: the true network, or one that it plans for.

    Attributes:
        recurrence: the total risk with an outbreak at every node; a state only reweights it.
        lasting: whether a purchase acts in full, at once and for ever.
        length: how many steps a snapshot lasts.
        stage: how many stages have passed.
        force: ``(ages, sites)``; what past purchases keep in force 0, 1, ... stages from now. The
            last row persists.
    """

    def __init__(self, net: Network, problem: AllocationProblem) -> None:
        recurrence, resources = problem.linear, problem.resources
        assert recurrence.clock is not None
        self.clock, stages = recurrence.clock, recurrence.clock.stages
        self.net, self.space = net, problem.sites.compact()
        if (self.space.price != self.space.price[0]).any():
            raise ValueError(
                "Prices that vary by stage have no meaning in control, where the stages move on "
                "at every step. Give each site one price, and vary the budget instead."
            )
        self.recurrence = replace(recurrence, outbreak=1.0, aggregate="total")
        self.lasting = set(resources.effect) == {1.0}
        self.effect = np.array(resources.effect[:1] if self.lasting else resources.effect)
        self.length = steps_per_snapshot(net, self.clock)
        self.stage, self._rates = 0, net.rates()
        self.force = np.zeros((len(self.effect), self.space.shape[1]))
        # Systems are written in what is in force at each stage, and after the last if that differs.
        self._rows = rows = stages + (not self.lasting)
        kernel = np.eye(rows)[np.minimum(np.arange(stages + 1), rows - 1)]
        self._in_force = replace(self.space, kernel=kernel, price=self.space.price[[0] * rows])
        self._built: tuple[int, PosynomialSystem] | None = None

    @property
    def now(self) -> int:
        """How many steps have passed."""
        return self.stage * self.clock.steps_per_stage

    def window(self) -> Network:
        """The untouched network as the stages and their tail see it, with its clock set to now."""
        net, length, per_stage = self.net, self.length, self.clock.steps_per_stage
        if not net.temporal:
            return net
        first_cyclic, period = self._cycle()
        grain = int(np.gcd(length, per_stage))
        end = self.now + self.clock.stages * per_stage
        repeated = max(period // grain, 1) if end >= first_cyclic else 0
        index = net.snapshot_index(np.arange(self.now, end + repeated * grain, grain) // length)
        beta, delta = self._rates
        ahead = beta[index], delta[index]
        if not repeated:  # The worst of the later rates bounds all that follows.
            later = slice(end // length, None)
            ahead = np.r_[ahead[0], [beta[later].max(0)]], np.r_[ahead[1], [delta[later].min(0)]]
        elif period == 1 and self.now >= first_cyclic:
            ahead = ahead[0][0], ahead[1][0]
        timing = {"interval": grain * self.clock.step, "periodic": repeated > 1 and repeated}
        return net.replace(beta=ahead[0], delta=ahead[1], **timing)

    def _cycle(self) -> tuple[int, int]:
        """The step at which the network starts to repeat, and after how many steps it does."""
        net = self.net
        period = net.cycle * self.length if net.cycle > 1 else 1
        return (net.snapshots - net.cycle) * self.length, period

    def system(self) -> PosynomialSystem:
        """The untouched system, whose decisions are the amounts in force.

        It is the same object for as long as the network ahead looks the same.
        """
        first, period = self._cycle()
        phase = self.now if self.now < first else first + (self.now - first) % period
        if self._built is None or self._built[0] != phase:
            self._built = phase, build_system(self.window(), self.recurrence, self._in_force)
        return self._built[1]

    def weights(self, outbreak: np.ndarray) -> np.ndarray:
        """The weights of `system` after past purchases, for an outbreak of this size."""
        system, stages = self.system(), self.clock.stages
        ahead = self.schedule(np.zeros(self.space.shape))
        held = np.r_[ahead[:stages], [ahead[-1 if self.lasting else stages :].min(0)]]
        weight = system.weight * np.exp(-(system.effect @ held[: self._rows].ravel()))
        top = slice(np.searchsorted(system.state, 1))
        weight[top] *= outbreak[system.state_origin[system.column[top]] - 1]
        return weight

    def schedule(self, x: np.ndarray) -> np.ndarray:
        """What is in force at each stage from now if `x` is bought too. The last row persists."""
        stages, last = len(x), len(self.effect) - 1
        ahead = np.arange(stages + last + (not self.lasting))
        age = ahead[:, None] - np.arange(stages)
        kernel = np.where(age >= 0, self.effect[np.clip(age, 0, last)], 0.0)
        return self.force[np.minimum(ahead, last)] + kernel @ x

    def rates(self, in_force: np.ndarray, snapshot: int | slice) -> tuple[np.ndarray, np.ndarray]:
        """`beta` and `delta` of a snapshot, with these amounts in force."""
        cut = np.minimum(self.space.moves @ in_force, self.space.room)
        return self.space.apply_within_bounds((rates[snapshot] for rates in self._rates), cut)

    def snapshot(self, step: int) -> int:
        """The snapshot in force at a step."""
        return int(self.net.snapshot_index(step // self.length))

    def network(self, in_force: np.ndarray) -> Network:
        """The whole network, on its own clock, with these amounts in force."""
        if not self.net.temporal:
            beta, delta = self.rates(in_force, 0)
            return self.net.replace(beta=beta, delta=delta)
        beta, delta = self.rates(in_force, slice(None))
        return self.net.replace(beta=beta, delta=delta, interval=self.length * self.clock.step)

    def price(self) -> np.ndarray:
        """Each site's price. A cumulative cost goes on from where past purchases left it."""
        model = self.space.cost_model
        if not model.cumulative:
            return self.space.price[0]
        return self.space.price[0] * model.marginal(self.force[0]) / model.marginal(0.0)

    def room(self) -> tuple[np.ndarray, np.ndarray]:
        """How much more each site, and each rate, can take while past purchases are at a peak."""
        space, peak = self.space, self.force.max(0)
        rates, sites = space.room - space.moves @ peak, space.limit - peak
        if space.shared.size:
            moves = space.moves.tocoo()
            np.minimum.at(sites, moves.col, rates[moves.row] / moves.data)
        return sites * (sites > SPENT_UP * space.limit), np.maximum(rates, 0.0)

    def program(self, outbreak: np.ndarray, budget: np.ndarray) -> Program:
        """This step as an allocation problem in the purchases of each stage."""
        system, space = self.system(), self.space
        sites, rates = self.room()
        buys = sp.kron(space.kernel[: self._rows], sp.diags_array(1.0 * (sites > 0)), "csr")
        effect = sp.csr_array(system.effect @ buys)
        effect.eliminate_zeros()
        # What has met its bound is now without effect, so any positive limit will do for it.
        left = replace(
            space,
            limit=np.where(sites > 0, sites, space.limit),
            room=np.where(space.moves @ sites > 0, rates, space.room),
            price=np.broadcast_to(self.price(), space.shape),
            budget=budget,
        )
        weight = np.maximum(self.weights(outbreak), TINY)
        return Program(replace(system, weight=weight, effect=effect), left)

    def advance(self, bought: np.ndarray) -> None:
        """Buy one stage's purchases, and move on to the next stage."""
        force = self.force + self.effect[:, None] * bought
        self.force = np.r_[force[1:], force[-1:]]
        self.stage += 1
