"""From the end of a search to a `Fit`."""

import jax
import numpy as np

from jaxspread.allocation.uncertainty import edges_named
from jaxspread.learning.covariance import Precision, posterior_of, precision
from jaxspread.learning.diagnostics import limit_notes, residual_alarms
from jaxspread.learning.fit import Fit
from jaxspread.learning.networks import background_of, rates_of, shares_at_end
from jaxspread.learning.observations import Observations, place
from jaxspread.learning.paths import paths_of
from jaxspread.learning.posterior import Posterior
from jaxspread.learning.problem import Problem
from jaxspread.learning.scoring import Optimum, objective
from jaxspread.learning.settings import Settings
from jaxspread.network import Network


def report(
    guess: Network, obs: Observations, settings: Settings, optimum: Optimum, notes: list[str]
) -> tuple[Fit, list[str]]:
    """The fit, and those of its notes that the caller must not miss."""
    problem, found = optimum.information.problem, precision(optimum.information)
    posterior = posterior_of(problem, found)
    point = objective(problem, found.theta)[1]
    beta, delta = (rates[0] for rates in rates_of(guess, problem.model, found.theta[None]))
    if settings.beta_groups is None:
        beta_error, beta_identified = _through_function(problem, found, beta)
    else:
        factors = "beta_factor", guess.beta, settings.beta_groups
        beta_error, beta_identified = _through_factors(posterior, *factors)
    factors = "delta_factor", guess.delta, problem.model.delta_groups
    delta_error, delta_identified = _through_factors(posterior, *factors)
    if problem.model.varying:
        beta, beta_error = (p.beta.reshape(beta.shape) for p in paths_of(problem.model, posterior))
        if settings.drift:
            # A drift blurs the long-run rates, but these are the rates of the last row.
            known = beta_error <= np.maximum(beta, np.median(beta))
            beta_identified = beta_identified | np.atleast_2d(known).all(0)
    network = guess.replace(beta=beta, delta=delta)
    if settings.background is not None:
        network = background_of(network, obs, settings.background, posterior, 0)
    exposed, state, immune = (
        obs.shaped(share[None])[..., 0, :] for share in shares_at_end(problem.model, point.states)
    )

    alarms = _alarms(guess, obs, optimum) + residual_alarms(problem, obs, point)
    notes = notes + alarms + limit_notes(guess, problem, found.theta)
    notes += _unidentified(guess, beta_identified, delta_identified)
    if not found.exact:
        notes.append(
            "With this many parameters, standard errors leave out how one node's rates bear on "
            "another's predictions. They are approximate."
        )
    fit = Fit(
        network=network,
        log_likelihood=-float(point.loss),
        converged=bool(optimum.converged),
        steps=optimum.steps,
        notes=tuple(notes),
        observations=obs,
        expected=obs.shaped(point.mean),
        spread=obs.shaped(point.spread),
        state=state,
        beta_error=beta_error,
        delta_error=delta_error,
        beta_identified=beta_identified,
        delta_identified=delta_identified,
        guess=guess,
        settings=settings,
        posterior=posterior,
        shares=(exposed, immune),
    )
    return fit, alarms


def _through_factors(
    posterior: Posterior, name: str, base: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each rate's standard error, and whether each edge or node is identified."""
    span, absent = posterior.where[name], ~np.atleast_2d(base).any(0)
    error = base * np.where(base > 0, posterior.error[span][groups], 0.0)
    return error, posterior.identified[span][groups] | absent


def _through_function(
    problem: Problem, found: Precision, beta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same for the user's own function, by its derivative."""
    model, which = problem.model, np.flatnonzero(problem.mask("params"))
    part = model.split(found.theta)
    slopes = jax.jit(jax.jacfwd(lambda params: model.rates(part | {"params": params})[0]))
    jacobian = np.asarray(slopes(part["params"])).reshape(-1, len(which))
    error, from_data = (
        covariance.errors_of(jacobian, which).reshape(beta.shape)
        for covariance in (found.posterior, found.from_data)
    )
    usual = np.median(beta[beta > 0]) if beta.any() else 0.0
    return error, np.logical_and.reduce(np.atleast_2d(from_data <= np.maximum(beta, usual)))


def _alarms(net: Network, obs: Observations, optimum: Optimum) -> list[str]:
    alarms, model = [], optimum.information.problem.model
    if not optimum.converged:
        alarms.append(
            f"The search did not converge in {optimum.steps:,} steps: about "
            f"{optimum.shortfall:.2g} of log-likelihood is still to be gained. Allow more steps, "
            "give a prior, or fit fewer rates."
        )
    left_out = np.argwhere(model.seen[1:] & ~model.scored[1:])
    if len(left_out):
        row, node, outbreak = left_out[0]
        alarms.append(
            f"No rates on these edges could give {len(left_out):,} of the observations, first "
            f"{place(net, obs, outbreak, row + 1, node)}, so the likelihood leaves them out. If "
            "infection comes from outside, pass background=Background()."
        )
    return alarms


def _unidentified(net: Network, beta: np.ndarray, delta: np.ndarray) -> list[str]:
    edges, nodes = np.flatnonzero(~beta), np.flatnonzero(~delta)
    notes = []
    if edges.size:
        notes.append(
            f"The data cannot identify the rate of {edges_named(net, edges)}: see beta_identified."
        )
    if nodes.size:
        more = f" and {len(nodes) - 3:,} more" if len(nodes) > 3 else ""
        notes.append(
            f"The data cannot identify recovery at {', '.join(map(net.graph.name, nodes[:3]))}"
            f"{more}: see delta_identified."
        )
    return notes
