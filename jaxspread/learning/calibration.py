"""`calibrate`: check the arguments, search, and report."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxspread._checks import checked, whole
from jaxspread.dynamics.compartments import Compartments
from jaxspread.learning import extensions, implicit
from jaxspread.learning import settings as options
from jaxspread.learning.fit import Fit
from jaxspread.learning.observations import Observations, matched, place
from jaxspread.learning.optimizers import is_optax
from jaxspread.learning.report import report
from jaxspread.learning.search import fitted
from jaxspread.learning.settings import Background, Settings
from jaxspread.network import Network
from jaxspread.network.labels import arranged, is_pandas
from jaxspread.solvers.linalg.threads import one_blas_thread


def calibrate(
    net: Network,
    obs: Observations,
    per: Any = "edge",
    fit_delta: Any = True,
    background: Background | None = None,
    *,
    family: str | None = None,
    reporting: float | str = 1.0,
    model: str | Compartments = "sis",
    prior: Any = None,
    delta_prior: Any = None,
    bounds: Any = None,
    delta_bounds: Any = None,
    rates: Callable[..., Any] | None = None,
    params: Any = None,
    features: Any = None,
    optimizer: Any = None,
    max_steps: int | None = None,
    start: str = "auto",
    immune: Any = None,
    generation: Any = None,
    substeps: int | None = None,
    changes: Iterable[Any] = (),
    season: float | None = None,
    harmonics: int | None = None,
    covariates: Any = None,
    drift: bool = False,
    shocks: bool | None = None,
    weekday: bool = False,
    regional: bool = False,
    gain: float | str | None = None,
    damping: float | None = None,
) -> Fit:
    """Fit the rates of `net` to a record, by maximum likelihood of its one-step predictions.

    New cases have mean ``(1 - x) (N step sum(beta[e] x[source[e]]) + background)``. Prevalence and
    states follow the product form at ``obs.step``. What was not seen is rolled out by the model.
    The work is done in 64 bits, whatever JAX is set to.

    Args:
        net: the edges, and a guess at the rates. A factor on each rate is fitted, so an edge of
            rate 0 stays absent. Counts use its populations.
        obs: the record, with a column for each node.
        per: which edges share a factor: ``"edge"`` (none), ``"network"`` (all), or a group index
            or name for each edge. Groups are reported in sorted order.
        fit_delta: False keeps the recovery rates. True fits one per node if `per` is ``"edge"``,
            else one factor on all. Or ``"node"``, ``"network"``, or a group for each node.
        background: infection from outside, to be fitted. Without it, that of `net` applies.
        family: for counts, ``"negative_binomial"`` (the default) or ``"poisson"``.
        reporting: the share of cases that are counted, or ``"fit"``.
        model: ``"sis"``, ``"sir"`` if recovery gives immunity, or `Compartments` with whole shapes.
        prior, delta_prior: the standard deviation of the logarithm of each rate about its guess.
        bounds, delta_bounds: ``(low, high)`` limits on the rates. None leaves a side open.
        rates: a JAX function ``rates(params, features)`` that gives `beta`, in place of `per`.
            `prior` and `bounds` then apply to the entries of `params`, on their own scale.
        params, features: pytrees of arrays. `params` is where the search starts. A Series or
            DataFrame in `features` has a row for each edge or node, and is joined by label.
        optimizer: an optax optimiser or a jaxopt solver, in place of damped Fisher scoring.
        max_steps: 300 by default; 2,000 for an optax optimiser. A jaxopt solver has its own.
        start: who was infected before a record of counts began. ``"fit"`` fits them, and
            ``"first_row"`` takes there to be none. ``"auto"`` fits them, unless the model is a
            single pool with constant rates and the record shows no sign of them.
        immune: the share of each node that is immune at the first row.
        generation: for counts, the share of a case's transmission that falls 1, 2, ... rows after
            it, in place of `delta` and a latent period.
        substeps: how many steps a row of counts is cut into. By default 1, unless rows are longer
            than the latent or infectious period.
        changes: the rows, by number from 0 or by date, from whose cases on transmission has a new
            level. Each gets a fitted factor on the level before it.
        season, harmonics: the rows in a season of transmission, and how many pairs of a sine and
            a cosine shape it: by default 2.
        covariates: a dict or DataFrame of named series, each ``(rows,)`` or ``(rows, n)``, with a
            fitted effect on log transmission. Rows past the record are used by forecasts.
        drift: whether transmission also drifts, in all nodes alike, by a fitted amount.
        shocks: whether each row has a shock that all nodes share. By default, if `drift`.
        weekday: whether the share of cases that is reported repeats every 7 rows.
        regional: whether each node has its own level of transmission and of background, shrunk
            towards the common one by a fitted amount.
        gain: the share of the overdispersion and the shocks of counts that is real cases, which
            infect others, and not error in the reporting; or ``"fit"``. By default it is fitted
            with `drift` or `weekday`, and is otherwise 1.
        damping: how fast growth fades in forecasts and runs with a drift. In each row, log R loses
            this multiple of ``drift_size`` as a share of what it has above 0. By default 5.

    Returns:
        A `Fit`. Under ``jax.grad`` in the observations, the guessed rates or `features`, its
        networks, state and `params` are differentiated implicitly, at the optimum.

    The counts model extends that of Held, Höhle and Hofmann (2005).

    >>> import jaxspread as js
    >>> town = js.Network([0], [0], beta=0.5, delta=1.0, population=1e9)
    >>> cases = js.Observations([[100], [200], [400], [800]], "counts")
    >>> calibrate(town, cases, fit_delta=False, family="poisson").network.beta.round(2)
    array([2.])
    """
    traced = net, matched(net, obs), jax.tree.map(lambda leaf: _by_label(leaf, net), features)
    net, obs, features = implicit.untraced(*traced)
    if background is not None and not isinstance(background, Background):
        raise ValueError(f"background must be a Background or None, not {background!r}.")
    per_edge = isinstance(per, str) and per == "edge"
    if rates is None:
        if params is not None or features is not None:
            raise ValueError("params and features are the arguments of rates: give that too.")
        size, item = len(net.source), "edge"
        groups = options.groups_of("per", per, size, item, net)
    else:
        if not per_edge:
            raise ValueError("per has no effect with rates: let the function share the rates.")
        params, item, groups = _start(rates, params), "parameter", None
        size = sum(leaf.size for leaf in jax.tree.leaves(params))
    if generation is not None:
        if not isinstance(fit_delta, bool):
            raise ValueError("fit_delta has no effect with generation, which fixes the timing.")
        fit_delta = False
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
        model=model,
        reporting=options.reporting_of(obs, reporting),
        background=background,
        beta_groups=groups,
        delta_groups=delta_groups,
        prior=options.prior_of("prior", prior, size, item, net),
        delta_prior=options.prior_of("delta_prior", delta_prior, net.n, "node", net),
        bounds=options.bounds_of(
            "bounds", bounds, size, item, 0.0 if rates is None else -np.inf, net
        ),
        delta_bounds=options.bounds_of("delta_bounds", delta_bounds, net.n, "node", 0.0, net),
        max_steps=whole("max_steps", max_steps, 1),
        rates=rates,
        params=params,
        features=features,
    )
    settings = extensions.with_course(settings, net, obs, start, immune, generation)
    settings = extensions.with_changes(settings, net, obs, changes, season, harmonics, covariates)
    settings = extensions.with_noise(settings, obs, drift, shocks, weekday, regional, gain, damping)
    guess, notes = _guess(net, obs, settings)
    settings = extensions.with_substeps(settings, guess, obs, substeps)
    with jax.enable_x64(True), one_blas_thread():
        optimum, settings = fitted(guess, obs, settings, optimizer)
        fit, alarms = report(guess, obs, settings, optimum, notes + extensions.notes(settings, obs))
    fit = implicit.differentiable(fit, optimum.information.problem, *traced)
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
    if settings.generation is not None:
        mean = settings.generation @ np.arange(1, len(settings.generation) + 1)
        net = net.replace(delta=1 / (mean * obs.step))
    if obs.kind != "counts":
        return net, []
    if net.population is None:
        return _with_population(net, obs, settings)
    cases = np.nan_to_num(obs.records)
    once = not settings.compartments.reinfects
    excess = (np.cumsum(cases, 1) if once else cases) > net.population
    if excess.any():
        where = np.argwhere(excess)[0]
        raise ValueError(
            f"There are more cases{' so far' * once} than people "
            f"({net.population[where[2]]:g}) for {place(net, obs, *where)}. Give populations as "
            "numbers of people, and counts as new cases, not running totals."
        )
    return net, []


def _with_population(
    net: Network, obs: Observations, settings: Settings
) -> tuple[Network, list[str]]:
    if settings.model == "sir" or settings.reporting is None or settings.immune is not None:
        raise ValueError(
            "Immunity and a fitted reporting share show only in how the healthy run out, which "
            "needs the number of people at each node: give the network a population."
        )
    lasting = settings.compartments.removes
    most = (
        np.nansum(obs.values, -2).max() if lasting else np.nanmax(obs.values)
    ) / settings.reporting
    people = 10.0 ** np.ceil(np.log10(1e3 * max(most, 1e3)))
    note = (
        f"The network has no populations, so each node was given {people:,.0f} people, enough "
        "never to run short of the healthy."
    )
    return net.replace(population=people), [note]


def _by_label(feature: Any, net: Network) -> Any:
    """A Series or DataFrame as an array, with a row for each edge or else for each node."""
    if not (is_pandas(feature, "Series") or is_pandas(feature, "DataFrame")):
        return feature
    of_nodes = len(feature) == net.n and (net.n != len(net.source) or feature.index.nlevels == 1)
    return arranged("features", feature, net, "node" if of_nodes else "edge")
