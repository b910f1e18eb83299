"""The course of an infection as a chain of stages, and how people move along it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxspread._checks import Floats
from jaxspread.learning.settings import Settings


class Pool(NamedTuple):
    """The fraction of each node in each stage, ``(stages, nodes, outbreaks)``, and the immune."""

    stages: Floats
    removed: Floats

    @property
    def susceptible(self) -> Floats:
        return within(1 - self.stages.sum(0) - self.removed)

    def plus(self, other: "Pool", times: Floats = 1.0) -> "Pool":
        return jax.tree.map(lambda mine, theirs: mine + times * theirs, self, other)


class Course(eqx.Module):
    """Latent stages and then infectious ones, each left with a fixed chance in a substep.

    With a generation interval there is instead one stage for each of its rows, and all move on.

    Attributes:
        latent, infectious: the numbers of stages.
        substeps: how many times people move on within a row.
        onset: the chance of leaving a latent stage in a substep.
        waning: the chance of losing immunity in a substep.
        generation: the share of its transmission that a case does in each later row, or None.
    """

    latent: int = eqx.field(static=True)
    infectious: int = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    immune: bool = eqx.field(static=True)
    onset: np.ndarray
    waning: np.ndarray
    generation: np.ndarray | None

    @classmethod
    def of(cls, settings: Settings, step: float) -> "Course":
        model, generation = settings.compartments, settings.generation
        latent, infectious = model.phases("A fit")
        substep = step / settings.substeps
        return cls(
            latent=latent,
            infectious=infectious if generation is None else len(generation),
            substeps=settings.substeps,
            immune=model.removes,
            onset=np.asarray(substep * latent / model.latent if latent else 0.0),
            waning=np.asarray(substep / model.immunity if model.wanes else 0.0),
            generation=generation,
        )

    @property
    def size(self) -> int:
        return self.latent + self.infectious

    @property
    def ages(self) -> np.ndarray:
        """Each stage's place along the chain, from -1/2 to 1/2."""
        return np.linspace(-0.5, 0.5, self.size)[:, None, None]

    def leaving(self, recovery: Floats) -> Floats:
        """The chance of leaving each stage in a substep, given `recovery` per row."""
        if self.generation is not None:
            return np.ones((self.size, 1, 1))
        latent = (np.arange(self.size) < self.latent)[:, None, None]
        return latent * self.onset + ~latent * (recovery * self.infectious / self.substeps)

    def moved(self, pool: Pool, recovery: Floats) -> Pool:
        """`pool` one substep later, with no new cases."""
        flow = self.leaving(recovery) * pool.stages
        stages = pool.stages - flow
        if self.size > 1:
            stages += jnp.concatenate([jnp.zeros_like(flow[:1]), flow[:-1]])
        removed = (1 - self.waning) * pool.removed + flow[-1] if self.immune else pool.removed
        return Pool(stages, removed)

    def entering(self, cases: Floats) -> Pool:
        """`cases` that have only just been infected."""
        first = (np.arange(self.size) == 0)[:, None, None]
        return Pool(first * cases, jnp.zeros_like(cases))

    def through_row(self, pool: Pool, recovery: Floats, cases: Floats) -> Pool:
        """`pool` one row later, with `cases` spread evenly over that row."""
        each = self.entering(cases / self.substeps)
        if self.substeps == 1:
            return self.moved(pool, recovery).plus(each)
        return jax.lax.fori_loop(
            0, self.substeps, lambda _, now: self.moved(now, recovery).plus(each), pool
        )

    def transmitting(self, pool: Pool) -> Floats:
        """The fraction that `beta` multiplies. Over its course a case adds ``1 / delta`` to it."""
        if self.generation is None:
            return pool.stages[self.latent :].sum(0)
        mean = self.generation @ np.arange(1.0, self.size + 1)
        return (mean * self.generation[:, None, None] * pool.stages).sum(0)

    def compartments(self, pool: Pool) -> tuple[Floats, Floats, Floats]:
        """The exposed, infectious and immune fractions, from which runs can go on."""
        # A run starts each infectious period afresh, so a case counts as infectious by the share
        # of its transmission that is still to come.
        weights = self.generation
        weights = np.full(self.infectious, 1 / self.infectious) if weights is None else weights
        ill = pool.stages[self.latent :]
        infectious = (weights[::-1].cumsum()[::-1, None, None] * ill).sum(0)
        over = self.immune * (ill.sum(0) - infectious)
        return pool.stages[: self.latent].sum(0), infectious, pool.removed + over


def within(fraction: Floats) -> Floats:
    """Clip to [0, 1]. Unlike `jnp.clip`, this keeps the whole derivative at either end."""
    return jnp.where(fraction < 0, 0.0, jnp.where(fraction > 1, 1.0, fraction))
