"""The oracle of a growth rate, which asks the host for eigenvectors at each step."""

from collections.abc import Callable
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspread._checks import Floats
from jaxspread.allocation.convex.perron_system import PerronSystem
from jaxspread.allocation.convex.posynomials import TINY
from jaxspread.allocation.convex.terms import build_system
from jaxspread.allocation.matrix_free.arrays import Numbers, Structure
from jaxspread.allocation.matrix_free.perron_roots import PerronRoots
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.network import Network
from jaxspread.risk.recurrence import Recurrence
from jaxspread.solvers.first_order.state import PRECISE, OracleReply
from jaxspread.solvers.linalg.threads import one_blas_thread
from jaxspread.solvers.linalg.words import from_words, host_words, to_words, traced_floats

# Compiled code finds its eigenproblems by number, so that new ones need no new compilation.
_OPEN: "WeakValueDictionary[int, Eigenproblems]" = WeakValueDictionary()
# An eigenvector errs by its residual over the spectral gap, so it is solved this much finer.
_FINER = 1e-2


class Eigenproblems:
    """The shifted matrices of `members`, on the host. They are open for as long as this lives.

    Attributes:
        ticket: ``(members, components)``, filled with the number by which to find this.
    """

    def __init__(
        self, members: list[Network], recurrence: Recurrence, space: DecisionSpace, shift: float
    ) -> None:
        self.space, self.parts = space, []
        for net in members:
            system = build_system(net, recurrence, space, shift)
            assert isinstance(system, PerronSystem)
            self.parts.append(PerronRoots(system))
        _OPEN[id(self)] = self
        self.ticket = np.full((len(members), max(p.count for p in self.parts)), float(id(self)))

    def roots(self, x: np.ndarray, vectors: np.ndarray, accuracy: Floats, effort: Floats) -> tuple:
        """Bounds on each log root, the new vectors, and whether all were found."""
        bounds, vectors = np.full((2, *self.ticket.shape), np.log(TINY)), vectors.copy()
        accuracy, x = _FINER * accuracy * (accuracy > PRECISE), x[:, self.space.origin].ravel()
        for k, part in enumerate(self.parts):
            right, left = own = vectors[:, k, : part.system.states]
            if (found := part.solve(x, right, left, float(accuracy), int(effort))) is None:
                return bounds, vectors, 0.0
            bounds[:, k, : part.count], own[:] = found[:2], found[2:]
        return bounds, vectors, 1.0

    def gain(self, x: np.ndarray, vectors: np.ndarray, weights: np.ndarray) -> tuple:
        x = x[:, self.space.origin].ravel()
        each = (
            part.gain(x, right[: part.system.states], left[: part.system.states], own)
            for part, right, left, own in zip(
                self.parts, vectors[0], vectors[1], weights, strict=True
            )
        )
        return (self.space.listed(np.reshape(sum(each), self.space.shape)),)


class WorstGrowth:
    """The log root of every strong component of every member. `numbers` holds their ticket."""

    averaged = False

    def __init__(self, structure: Structure, numbers: Numbers) -> None:
        self.ticket, nodes = numbers.ticket, len(numbers.space.ceiling)
        self.count, self.groups = self.ticket.size, len(self.ticket) if self.averaged else 1
        self.memory: tuple[Array, ...] = (jnp.ones((2, len(self.ticket), 1 + nodes)),)
        self.safe_continuation, self.log_shares = jnp.zeros(()), numbers.log_shares

    def discount(self, continuation: Array) -> Array:
        return 0 * continuation

    def __call__(
        self,
        x: Array,
        continuation: Array,
        weigh: Callable[[Array], Array],
        memory: Floats,
        accuracy: Array,
        effort: Array,
    ) -> OracleReply:
        shapes = (2, *self.ticket.shape), memory[0].shape, ()
        asked = x, memory[0], accuracy, effort
        (upper, lower), vectors, ok = self._ask(Eigenproblems.roots, shapes, *asked)
        values = (upper + self.log_shares[:, None]).ravel()
        weights = weigh(values).reshape(upper.shape)
        (gain,) = self._ask(Eigenproblems.gain, (x.shape,), x, vectors, weights)
        slack, one = (weights * (upper - lower)).sum(), jnp.ones(())
        return OracleReply(values, gain, one, one, (vectors,), ok > 0, slack)

    def _ask(self, method: Callable, shapes: tuple, *arguments: Array) -> list[Array]:
        @one_blas_thread()
        def host(ticket: np.ndarray, *words: np.ndarray) -> list[np.ndarray]:
            found = method(_OPEN[int(from_words(ticket))], *map(from_words, words))
            return [host_words(part) for part in found]

        results = [jax.ShapeDtypeStruct((*shape, 2), np.uint32) for shape in shapes]
        words = (to_words(jnp.float64(part)) for part in (self.ticket[0, 0], *arguments))
        return [traced_floats(part) for part in jax.pure_callback(host, results, *words)]


class MeanGrowth(WorstGrowth):
    """Each member is a group of its own, with its share of the mean."""

    averaged = True
