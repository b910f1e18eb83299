"""The part of log transmission that all nodes share: a drift, and a new shock in each row.

The drift has a level and a slope. Both fade, so it is a stationary autoregression of order two.
It is integrated out row by row by a Kalman filter with a Laplace step for the counts, as in the
dynamic generalised linear models of West, Harrison and Migon (1985). So a row's prediction uses
earlier rows alone, and the sizes of the drift and of the shocks are parameters like any other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspread._checks import Floats

# Scoring steps for a row's common factor. Three find a threefold surprise to within about 1%.
_STEPS = 3
# Keeps the variance of a count positive where its mean is zero.
_LEAST_MEAN = 1e-12


class Belief(NamedTuple):
    """The drift's level and slope: ``(outbreaks, 2)`` means, ``(outbreaks, 2, 2)`` covariances."""

    mean: Floats
    covariance: Floats


class Evidence(NamedTuple):
    """What one row says of its common factor, for each outbreak.

    Attributes:
        pull: the factor's likeliest distance from its prediction, over its predicted variance.
        precision: the reciprocal of the variance of the row's surprise.
        penalty: what integrating the factor out adds to the negative log-likelihood.
    """

    pull: Floats
    precision: Floats
    penalty: Floats


class Drift(NamedTuple):
    """``slope' = smooth · slope + noise`` and ``level' = keep · level + slope'``.

    `variance` is that of the slope in the long run, and `shock` that of a row's shock.
    """

    keep: Floats
    smooth: Floats
    variance: Floats
    shock: Floats

    @classmethod
    def of(cls, part: dict[str, Floats]) -> "Drift":
        """From the fitted logarithms. What is not fitted is absent."""
        zero = jnp.zeros(())
        shock = jnp.exp(2 * part["shock_size"][0]) if "shock_size" in part else zero
        if "drift_size" not in part:
            return cls(zero, zero, zero, shock)
        keep, smooth = (
            jnp.exp(-jnp.exp(-part[name][0])) for name in ("drift_memory", "drift_smoothness")
        )
        return cls(keep, smooth, jnp.exp(2 * part["drift_size"][0]), shock)

    @property
    def transition(self) -> Floats:
        return jnp.array([[self.keep, self.smooth], [0.0, self.smooth]])

    @property
    def noise(self) -> Floats:
        """The variance of what is new in each row's slope."""
        return self.variance * (1 - self.smooth**2)

    def stationary(self, outbreaks: int) -> Belief:
        """The belief before any row."""
        both = self.keep * self.smooth
        cross = self.variance / (1 - both)
        level = cross * (1 + both) / (1 - self.keep**2)
        covariance = jnp.array([[level, cross], [cross, self.variance]])
        return Belief(jnp.zeros((outbreaks, 2)), jnp.broadcast_to(covariance, (outbreaks, 2, 2)))

    def predicted(self, belief: Belief) -> Belief:
        """`belief` one row later."""
        move = self.transition
        covariance = _product(_product(move, belief.covariance), move.T) + self.noise
        return Belief((move * belief.mean[:, None]).sum(-1), covariance)

    def smoothed(self, beliefs: Belief, evidence: Evidence) -> tuple[Floats, Floats]:
        """The level's mean and variance at each row given all rows, from the filtered `beliefs`.

        This is the backward pass of Durbin and Koopman (2012, section 4.4), which inverts nothing.
        `evidence` is that of the rows after the first.
        """
        move, level = self.transition, jnp.array([1.0, 0.0])

        def step(
            later: tuple[Floats, Floats], row: tuple[Belief, Evidence]
        ) -> tuple[Floats, Floats]:
            (pull, precision), (belief, seen) = later, row
            weight = seen.precision[:, None, None]
            gain = self.predicted(belief).covariance[:, :, :1] * weight
            kept = jnp.eye(2) - gain * level
            pull = (kept * pull[:, :, None]).sum(1) + seen.pull[:, None] * level
            precision = _product(_product(kept.mT, precision), kept) + weight * jnp.diag(level)
            pull = (move * pull[:, :, None]).sum(1)
            precision = _product(_product(move.T, precision), move)
            link = belief.covariance[:, 0]
            explained = (link[:, :, None] * precision * link[:, None]).sum((1, 2))
            return (pull, precision), (belief.mean[:, 0] + (link * pull).sum(1), explained)

        earlier = jax.tree.map(lambda array: array[:-1], beliefs)
        nothing = jnp.zeros_like(beliefs.mean[0]), jnp.zeros_like(beliefs.covariance[0])
        _, (mean, explained) = jax.lax.scan(step, nothing, (earlier, evidence), reverse=True)
        variance = beliefs.covariance[..., 0, 0].at[:-1].add(-explained)
        return jnp.concatenate([mean, beliefs.mean[-1:, :, 0]]), jnp.maximum(variance, 0)


def weigh(
    variance: Floats,
    spread: Floats,
    power: Floats,
    outside: Floats,
    dispersion: Floats,
    value: Floats,
    scored: Floats,
) -> Evidence:
    """Weigh counts of mean ``outside + spread · exp(power · z)``, where z has this `variance`."""

    def score(z: Floats) -> tuple[Floats, Floats]:
        caught = spread * jnp.exp(power * z)
        mean = outside + caught + _LEAST_MEAN
        weight = scored * power * caught / (mean * (1 + dispersion * mean))
        return (weight * (value - mean)).sum(0), (weight * power * caught).sum(0)

    def step(z: Floats, _: None) -> tuple[Floats, None]:
        slope, information = score(z)
        # A step on the scale of the counts overshoots on that of their logarithm.
        return z + jnp.arcsinh((variance * slope - z) / (1 + variance * information)), None

    z, _ = jax.lax.scan(step, jnp.zeros_like(variance), None, length=_STEPS)
    information = score(z)[1]
    penalty = 0.5 * (z**2 / variance + jnp.log1p(variance * information))
    return Evidence(z / variance, information / (1 + variance * information), penalty)


def updated(belief: Belief, evidence: Evidence) -> Belief:
    """A predicted `belief` after its row has been seen."""
    link = belief.covariance[:, 0]
    known = link[:, :, None] * link[:, None] * evidence.precision[:, None, None]
    return Belief(belief.mean + link * evidence.pull[:, None], belief.covariance - known)


def _product(left: Floats, right: Floats) -> Floats:
    """A product of 2 × 2 matrices, written so that XLA fuses it rather than calling BLAS."""
    return left[..., :, :1] * right[..., :1, :] + left[..., :, 1:] * right[..., 1:, :]
