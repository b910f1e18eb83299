"""`calibrate`: check the arguments, search, and report."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxspread._checks import checked, one_of, whole
from jaxspread.learning import settings as options
from jaxspread.learning.fit import Fit
from jaxspread.learning.observations import Observations, check_match, place
from jaxspread.learning.optimizers import is_optax
from jaxspread.learning.problem import build
from jaxspread.learning.report import report
from jaxspread.learning.search import search
from jaxspread.learning.settings import Background, Settings
from jaxspread.network import Network


def calibrate(
    net: Network,
    obs: Observations,
    per: Any = "edge",
    fit_delta: Any = True,
    background: Background | None = None,
    *,
    family: str | None = None,
    reporting: float | str = 1.0,
    model: str = "sis",
    prior: Any = None,
    delta_prior: Any = None,
    bounds: Any = None,
    delta_bounds: Any = None,
    rates: Callable[..., Any] | None = None,
    params: Any = None,
    features: Any = None,
    optimizer: Any = None,
    max_steps: int | None = None,
) -> Fit:
    """Fit the rates of `net` to a record, by maximum likelihood of its one-step predictions.

    New cases have mean ``(1 - x) (N step sum(beta[e] x[source[e]]) + background)``. Prevalence and
    states follow the product form at ``obs.step``. What was not seen is rolled out by the model.
    The work is done in 64 bits, whatever JAX is set to.

    Args:
        net: the edges, and a guess at the rates. A factor on each rate is fitted, so an edge of
            rate 0 stays absent. Counts use its populations.
        per: which edges share a factor: ``"edge"`` (none), ``"network"`` (all), or a group index
            or name for each edge. Groups are reported in sorted order.
        fit_delta: False keeps the recovery rates. True fits one per node if `per` is ``"edge"``,
            else one factor on all. Or ``"node"``, ``"network"``, or a group for each node.
        background: infection from outside, to be fitted. Without it, that of `net` applies.
        family: for counts, ``"negative_binomial"`` (the default) or ``"poisson"``.
        reporting: the share of cases that are counted, or ``"fit"``.
        model: ``"sis"``, or ``"sir"`` if recovery gives immunity.
        prior, delta_prior: the standard deviation of the logarithm of each rate about its guess.
        bounds, delta_bounds: ``(low, high)`` limits on the rates. None leaves a side open.
        rates: a JAX function ``rates(params, features)`` that gives `beta`, in place of `per`.
            `prior` and `bounds` then apply to the entries of `params`, on their own scale.
        params, features: pytrees of arrays. `params` is where the search starts.
        optimizer: an optax optimiser or a jaxopt solver, in place of damped Fisher scoring.
        max_steps: 300 by default; 2,000 for an optax optimiser. A jaxopt solver has its own.
    """
    check_match(net, obs)
    if background is not None and not isinstance(background, Background):
        raise ValueError(f"background must be a Background or None, not {background!r}.")
    per_edge = isinstance(per, str) and per == "edge"
    if rates is None:
        if params is not None or features is not None:
            raise ValueError("params and features are the arguments of rates: give that too.")
        size, item = len(net.source), "edge"
        groups = options.groups_of("per", per, size, item)
    else:
        if not per_edge:
            raise ValueError("per has no effect with rates: let the function share the rates.")
        params, item, groups = _start(rates, params), "parameter", None
        size = sum(leaf.size for leaf in jax.tree.leaves(params))
    delta_groups = options.delta_groups_of(net, fit_delta, per_edge and rates is None)
    if delta_groups is None and (delta_prior is not None or delta_bounds is not None):
        raise ValueError("delta_prior and delta_bounds have no effect unless delta is fitted.")
    if max_steps is None:
        max_steps = 300 if optimizer is None else 2_000
    elif optimizer is not None and not is_optax(optimizer):
        raise ValueError(
            "max_steps has no effect on a jaxopt solver: give it its own limit, such as "
            "functools.partial(jaxopt.LBFGS, maxiter=1000)."
        )
    settings = Settings(
        family=options.family_of(obs, family),
        model=one_of("model", model, ("sis", "sir")),
        reporting=options.reporting_of(obs, reporting),
        background=background,
        beta_groups=groups,
        delta_groups=delta_groups,
        prior=options.prior_of("prior", prior, size, item),
        delta_prior=options.prior_of("delta_prior", delta_prior, net.n, "node"),
        bounds=options.bounds_of("bounds", bounds, size, item, 0.0 if rates is None else -np.inf),
        delta_bounds=options.bounds_of("delta_bounds", delta_bounds, net.n, "node", 0.0),
        max_steps=whole("max_steps", max_steps, 1),
        rates=rates,
        params=params,
        features=features,
    )
    guess, notes = _guess(net, obs, settings)
    with jax.enable_x64(True):
        optimum = search(build(guess, obs, settings), settings.max_steps, optimizer)
        fit, alarms = report(guess, obs, settings, optimum, notes)
    for alarm in alarms:
        warnings.warn(alarm, stacklevel=2)
    return fit


def _start(rates: Any, params: Any) -> Any:
    if not callable(rates) or not sum(map(np.size, jax.tree.leaves(params))):
        raise ValueError(
            "rates must be a function rates(params, features), and params an array, or a pytree "
            "of them, to start from."
        )
    return jax.tree.map(lambda leaf: checked("params", leaf, -np.inf), params)


def _guess(net: Network, obs: Observations, settings: Settings) -> tuple[Network, list[str]]:
    """The network whose rates the factors multiply, and what had to be assumed for it."""
    if np.isnan(obs.records[:, 1:]).all():
        raise ValueError("Nothing was seen after the first row, so there is nothing to fit.")
    if len(net.source) and not net.beta.any():
        raise ValueError(
            "Every rate of the network is 0, which means that its edges are absent. Give them a "
            "guess, such as net.replace(beta=0.1)."
        )
    if (groups := settings.delta_groups) is not None:
        # No factor moves a rate of zero, so such a group starts from a rate of its own.
        unset = np.bincount(groups, np.atleast_2d(net.delta).max(0))[groups] == 0
        net = net.replace(delta=np.where(unset, 0.5 / obs.step, net.delta))
    if obs.kind != "counts":
        return net, []
    if net.population is None:
        return _with_population(net, obs, settings)
    cases = np.nan_to_num(obs.records)
    excess = (np.cumsum(cases, 1) if settings.model == "sir" else cases) > net.population
    if excess.any():
        where = np.argwhere(excess)[0]
        raise ValueError(
            f"There are more cases{' so far' * (settings.model == 'sir')} than people "
            f"({net.population[where[2]]:g}) for {place(net, obs, *where)}. Give populations as "
            "numbers of people, and counts as new cases, not running totals."
        )
    return net, []


def _with_population(
    net: Network, obs: Observations, settings: Settings
) -> tuple[Network, list[str]]:
    if settings.model == "sir" or settings.reporting is None:
        raise ValueError(
            "Immunity and a fitted reporting share show only in how the healthy run out, which "
            "needs the number of people at each node: give the network a population."
        )
    most = np.nanmax(obs.values) / settings.reporting
    people = 10.0 ** np.ceil(np.log10(1e3 * max(most, 1e3)))
    note = (
        f"The network has no populations, so each node was given {people:,.0f} people, enough "
        "never to run short of the healthy."
    )
    return net.replace(population=people), [note]
