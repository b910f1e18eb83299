"""How well the data pin each parameter down, from the information at the estimate."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxspread.learning.information import Information, information
from jaxspread.learning.jacobian import pull
from jaxspread.learning.likelihood import SHAPES
from jaxspread.learning.posterior import Posterior
from jaxspread.learning.problem import Problem
from jaxspread.learning.scoring import objective

# Up to this many parameters, the whole information is inverted.
_DENSE = 3_000


class Covariance(NamedTuple):
    """``root @ root.T``, except that nothing is known of the parameters marked `unknown`.

    The columns of `null` are the moves of the shared parameters that the data do not see.
    """

    root: scipy.sparse.csr_array
    unknown: np.ndarray
    null: np.ndarray

    def errors(self) -> np.ndarray:
        return np.where(self.unknown, np.inf, np.sqrt(self.root.power(2).sum(1)))

    def errors_of(self, jacobian: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Standard errors of functions of the parameters `which`, one per row of `jacobian`."""
        root, null = self.root[which], self.null[which]
        variance = ((jacobian @ (root @ root.T).toarray()) * jacobian).sum(1)
        # Redundant parameters do no harm to a function that is constant along the redundancy.
        blind = np.abs(jacobian @ null) > 1e-4 * (np.abs(jacobian) @ np.abs(null))
        return np.where(blind.any(1), np.inf, np.sqrt(np.maximum(variance, 0)))


class Precision(NamedTuple):
    """The estimate, its covariance, and what the covariance would be with no prior."""

    theta: np.ndarray
    posterior: Covariance
    from_data: Covariance
    exact: bool


def precision(info: Information) -> Precision:
    problem = info.problem
    theta, limited = _settled(info)
    nuisance = problem.mask("gain", "shock_gain", *SHAPES)
    keep = problem.free & ~(limited & nuisance)

    smooth = problem.model.kind == "prevalence" or problem.model.filtered
    point = info.theta if smooth else _off_limits(problem, info.theta)
    if (point != info.theta).any() or info.matrix.blocks or info.secant:
        info = information(problem, point, objective(problem, point)[1], _DENSE)

    # A fraction lies in [0, 1], whatever the data say.
    known = 1.0 * problem.mask("initial", "gain", "shock_gain", "noise_power")
    # The priors on rates are the caller's. The others are part of the model.
    prior = problem.surprise(point)[1] ** 2
    given = problem.mask("beta_factor", "delta_factor", "params")
    from_data = posterior = _inverse(problem, info, keep, known + ~given * prior)
    if prior[given].any():
        posterior = _inverse(problem, info, keep, known + prior)
    return Precision(theta, posterior, from_data, info.exact)


def _settled(info: Information) -> tuple[np.ndarray, np.ndarray]:
    """Put on its limit each parameter that the search was only approaching."""
    limits, gradient = info.problem.parameters, info.gradient
    limit = np.where(gradient > 0, limits.low, limits.high)
    distance = np.minimum(np.abs(limit - info.theta), limits.unit)
    limited = (
        (distance * info.matrix.diagonal() < 2 * np.abs(gradient))
        & (distance * np.abs(gradient) < 1e-3)
        & (distance < 1e-3 * limits.unit)
        & ~limits.logged
    )
    return np.where(limited, limit, info.theta), limited


def _off_limits(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """`theta` with each rate at least one expected event inside its limits.

    A rate of 0 makes an outcome certain, and its information infinite. Measured one event inside,
    the information gives about the likelihood-ratio interval for no events.
    """
    model, limits = problem.model, problem.parameters
    events = np.abs(pull(model, theta, 1.0 * model.scored)) * limits.unit
    rates = problem.mask("beta_factor", "delta_factor", "background_level", "initial", "earlier")
    rates &= ~limits.logged & (events > 1e-9)
    return problem.inside(theta, rates / np.where(rates, events, 1.0))


def _inverse(
    problem: Problem, info: Information, keep: np.ndarray, extra: np.ndarray
) -> Covariance:
    root, unknown, null, rank = info.matrix.inverse_root(keep, extra)
    if problem.model.family == "normal":
        # The fitted noise is too small by the degrees of freedom that the parameters took.
        entries = np.count_nonzero(problem.model.scored)
        taken = rank - root.power(2).sum(1) @ extra
        if entries < taken + 1:
            # Nothing is left to measure the noise by, so only what was known before stands.
            unknown = keep & (extra == 0)
            spread = (keep & ~unknown) / np.sqrt(np.where(extra > 0, extra, 1.0))
            moves = np.random.default_rng(0).normal(size=(len(keep), 1)) * unknown[:, None]
            return Covariance(scipy.sparse.diags_array(spread, format="csr"), unknown, moves)
        root = root * np.sqrt(np.count_nonzero(problem.model.scored[1:]) / (entries - taken))
    return Covariance(root, unknown, null)


def posterior_of(problem: Problem, found: Precision) -> Posterior:
    """The estimate and its normal approximation, with what the data alone identify."""
    limits, theta, error = problem.parameters, found.theta, found.from_data.errors()
    # An interval as wide as all the possible rates says nothing.
    identified = error < limits.ceiling / 4
    # A rate is not identified either if its error passes both its own size and the usual one.
    for name in ("beta_factor", "delta_factor", "reporting"):
        kind = problem.mask(name) & problem.free & identified
        if kind.any():
            weight = 1 / np.maximum(error[kind], 1e-100) ** 2
            best_known = theta[kind] @ weight / weight.sum()
            usual = max(np.median(theta[kind]), best_known) if kind.sum() > 1 else 0.0
            identified[kind] = error[kind] <= np.maximum(theta[kind], usual or limits.unit[kind])
    spread = found.posterior.errors()
    logged = limits.logged | problem.mask("overdispersion", "reporting")
    if not problem.model.plain:
        # With more to fit, rates are known less well and their errors are more skewed. But any of
        # them may be next to 0, where a lognormal would have no upper end.
        rates = problem.mask("delta_factor", "background_level", "overdispersion", "clustering")
        logged = np.where(rates & ~limits.logged, spread < theta, logged)
    names, sizes = zip(*problem.model.layout, strict=True)
    root = found.posterior.root
    return Posterior(
        names=names,
        sizes=sizes,
        value=theta,
        low=limits.low,
        high=limits.high,
        error=spread,
        logged=logged,
        identified=identified,
        root_start=root.indptr,
        root_column=root.indices,
        root_value=root.data,
    )
