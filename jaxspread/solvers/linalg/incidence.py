"""A sparse non-negative matrix whose entries may be traced."""

from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxspread._checks import Floats, is_traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Incidence:
    """The entries `strength` at (`row`, `column`). Each method works on the host and in JAX."""

    row: np.ndarray
    column: np.ndarray
    strength: Floats
    shape: tuple[int, int] = field(metadata={"static": True})

    @cached_property
    def matrix(self) -> sp.csr_array:
        return sp.csr_array((self.strength, (self.row, self.column)), self.shape)

    def times(self, x: Floats) -> Floats:
        """The product with each row of `x`."""
        if not is_traced(self, x):
            return np.ascontiguousarray((self.matrix @ np.asarray(x).T).T)
        terms = jnp.asarray(x)[:, self.column] * self.strength
        return jnp.zeros((len(x), self.shape[0]), terms.dtype).at[:, self.row].add(terms)

    def least(self, values: Floats) -> Floats:
        """For each column, the least of `values`, one for each entry; ``inf`` if it has none."""
        if is_traced(self, values):
            values = jnp.where(self.strength > 0, values, jnp.inf)
            return jax.ops.segment_min(values, self.column, self.shape[1])
        least = np.full(self.shape[1], np.inf)
        np.minimum.at(least, self.column, np.where(self.strength > 0, values, np.inf))
        return least

    @property
    def transposed(self) -> "Incidence":
        return Incidence(self.column, self.row, self.strength, self.shape[::-1])


def mix(kernel: Floats, x: Floats) -> Floats:
    """``kernel @ x`` for a few long rows, in a form that XLA fuses with what follows."""
    if len(x) == 1:
        return kernel * x
    # Under vmap, ``@`` would narrow 64-bit operands to the user's precision.
    return jax.lax.dot(kernel, x) if is_traced(kernel, x) else kernel @ x
