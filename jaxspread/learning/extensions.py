"""Checks of the arguments of `calibrate` that go beyond one pool with constant rates."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxspread._checks import checked, one_of, scalar, whole
from jaxspread.learning.calendar import date_of, days_apart, names, row_of
from jaxspread.learning.observations import Observations, time_name
from jaxspread.learning.settings import Settings
from jaxspread.network import Network
from jaxspread.network.labels import is_pandas, per_node

# A row that must be cut is cut into steps of at most this share of the shortest stage. The
# reproduction number is then within about 3% of that in continuous time, up to R = 1.5.
_FINE = 1 / 3
_MOST_SUBSTEPS, _MOST_STAGES = 1_000, 400
# A chance of leaving a stage may pass 1 by this much, which is rounding.
_ROUNDING = 1e-6
# Where the search for the spread of regional levels starts: transmission, then background.
_SPREADS = (0.1, 0.5)
# Chosen on the early origins of the backtests in bench/forecasts.py.
_DAMPING = 5.0


def _counts_only(obs: Observations, **given: bool) -> None:
    for name, used in given.items():
        if used and obs.kind != "counts":
            raise ValueError(f"{name} applies to counts, not to {obs.kind}: leave it out.")


def with_course(
    settings: Settings, net: Network, obs: Observations, start: str, immune: Any, generation: Any
) -> Settings:
    """`settings` with the course of the disease, and the state before the first row."""
    model = settings.compartments
    if sum(model.phases("A fit")) > _MOST_STAGES:
        raise ValueError(f"A fit takes shapes that add up to at most {_MOST_STAGES}.")
    _counts_only(obs, generation=generation is not None)
    if immune is not None:
        if not model.removes:
            raise ValueError('immune has no effect where nobody is immune: give model="sir".')
        immune = np.array(per_node("immune", immune, net, 0, 1, missing=0))
    if generation is not None:
        generation = checked("generation", generation)
        if generation.ndim != 1 or not generation.any() or len(generation) > _MOST_STAGES:
            raise ValueError(
                f"generation must list up to {_MOST_STAGES} weights, for 1, 2, ... rows after a "
                "case, of which some are above 0."
            )
        if model.latent or model.infectious_shape != 1:
            raise ValueError("generation takes the place of a latent period and of shapes.")
        generation = np.trim_zeros(generation, "b") / generation.sum()
    start = one_of("start", start, ("auto", "fit", "first_row"))
    return replace(settings, start=start, immune=immune, generation=generation)


def with_substeps(
    settings: Settings, guess: Network, obs: Observations, substeps: int | None
) -> Settings:
    """`settings` with rows cut finely enough that nobody need pass a stage within a step."""
    model = settings.compartments
    latent, infectious = model.phases("A fit")
    rates = {
        "The latent period": latent / model.latent if latent else 0.0,
        "Waning immunity": 1 / model.immunity if model.wanes else 0.0,
    }
    # A rate that is fitted starts from the fastest that prevalence or states can show.
    if obs.kind == "counts" or settings.delta_groups is None:
        rates[f"The recovery rate {guess.delta.max():g}"] = infectious * guess.delta.max()
    what = max(rates, key=lambda name: rates[name])
    needed = rates[what] * obs.step
    _counts_only(obs, substeps=substeps is not None)
    if substeps is None:
        cut = needed > 1 + _ROUNDING and obs.kind == "counts" and settings.generation is None
        substeps = int(np.ceil(needed / _FINE - _ROUNDING)) if cut else 1
    elif settings.generation is not None:
        raise ValueError("substeps has no effect with generation, which counts in rows.")
    if whole("substeps", substeps, 1) > _MOST_SUBSTEPS:
        raise ValueError(
            f"{what} would cut each row into {substeps:,} steps, past the limit of "
            f"{_MOST_SUBSTEPS:,}. Check that the rates and the step have one unit of time."
        )
    if needed > substeps * (1 + _ROUNDING):
        remedy = f"Give substeps={int(np.ceil(needed))} or more, or leave it out."
        if obs.kind != "counts":
            remedy = "Observe more often, or lower that rate; a recovery rate can also be fitted."
        raise ValueError(
            f"{what} allows a step of at most {1 / rates[what]:g}, but the observations are "
            f"{obs.step:g} apart. {remedy}"
        )
    return replace(settings, substeps=int(substeps))


def with_changes(
    settings: Settings,
    net: Network,
    obs: Observations,
    changes: Iterable[Any],
    season: float | None,
    harmonics: int | None,
    covariates: Any,
) -> Settings:
    """`settings` with the known causes of a change in transmission."""
    single = isinstance(changes, str) or not isinstance(changes, Iterable)
    given = [] if changes is None else [changes] if single else changes
    rows = sorted(row_of("changes", when, obs) for when in given)
    if len(set(rows)) < len(rows) or any(not 2 <= row < obs.rows for row in rows):
        raise ValueError(
            f"changes must be different rows from 2 to {obs.rows - 1}, so that there are cases "
            f"to fit before and after each; they are {rows}."
        )
    if season is None and harmonics is not None:
        raise ValueError("harmonics shape a season: give its length as season too.")
    harmonics = 2 if harmonics is None else whole("harmonics", harmonics, 1)
    if season is not None:
        season = float(scalar("season", season, 2.0 * harmonics, open_low=True))
    if covariates is not None and not hasattr(covariates, "items"):
        raise ValueError('covariates must be a dict or a DataFrame, as {"temperature": series}.')
    if is_pandas(covariates, "Series"):
        covariates = {covariates.name or "covariate": covariates}
    named = {} if covariates is None else dict(covariates.items())
    return replace(
        settings,
        changes=tuple(rows),
        season=season,
        harmonics=harmonics,
        covariates=tuple(_covariate(f"covariates[{k!r}]", v, net, obs) for k, v in named.items()),
        covariate_names=tuple(map(str, named)),
    )


def _covariate(name: str, series: Any, net: Network, obs: Observations) -> np.ndarray:
    """One covariate as ``(rows or more, nodes or 1)``. One with dates is joined by them."""
    if is_pandas(series, "Series") or is_pandas(series, "DataFrame"):
        index = {time_name(time): row for row, time in enumerate(series.index)}
        if obs.times is not None and list(series.index) != list(range(len(series))):
            rows = [index.get(time, -1) for time in names(obs, len(index))]
            if (known := [*rows, -1].index(-1)) < obs.rows:
                raise ValueError(f"{name} has no value for {obs.times[known]}. Fill it in.")
            series = series.iloc[rows[:known]]
        series = series.reset_index(drop=True)
    if isinstance(series, Mapping) or np.ndim(series) == 2:
        values = np.array(per_node(name, series, net, -np.inf, rows="rows"))
    else:
        values = checked(name, series, -np.inf)[..., None]
    if values.ndim != 2 or len(values) < obs.rows:
        raise ValueError(f"{name} needs a value, or one for each node, in each of {obs.rows} rows.")
    if not np.ptp(values[1 : obs.rows]):
        raise ValueError(f"{name} is constant over the record, so it can have no effect.")
    return values


def with_noise(
    settings: Settings,
    obs: Observations,
    drift: bool,
    shocks: bool | None,
    weekday: bool,
    regional: bool,
    gain: float | str | None,
    damping: float | None,
) -> Settings:
    """`settings` with what varies between rows and nodes for no known cause."""
    shocks = drift if shocks is None else shocks
    switches = {"drift": drift, "shocks": shocks, "weekday": weekday, "regional": regional}
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise ValueError(f"{name} must be True or False, not {value!r}.")
    _counts_only(obs, **switches, gain=gain is not None)
    if weekday and obs.times and date_of(obs.times[0]) and days_apart(obs) != 1:
        raise ValueError("weekday needs a row for each day, and these rows are not a day apart.")
    if damping is not None and not drift:
        raise ValueError("damping has no effect without drift: leave it out.")
    overdispersed = settings.family == "negative_binomial"
    if gain is not None and not (overdispersed or shocks):
        raise ValueError("gain has no effect on Poisson counts with no shocks: leave it out.")
    if isinstance(gain, str):
        one_of("gain, unless it is a fraction,", gain, ["fit"])
    fitted = isinstance(gain, str) or (gain is None and (drift or weekday))
    common = settings.background is not None and settings.background.per == "network"
    return replace(
        settings,
        drift=bool(drift),
        shocks=bool(shocks),
        weekday=bool(weekday),
        regional=_SPREADS[: 1 + common] if regional else (),
        gain=None if fitted else float(scalar("gain", 1.0 if gain is None else gain, 0.0, 1.0)),
        damping=float(scalar("damping", _DAMPING if damping is None else damping)),
        clustering=overdispersed and bool(drift or regional),
    )


def notes(settings: Settings, obs: Observations) -> list[str]:
    """What these settings assume."""
    said = []
    if settings.substeps > 1:
        said.append(f"Each row is cut into {settings.substeps} steps, within which cases spread.")
    if settings.generation is not None:
        said.append(
            "Runs and plans from this fit keep the reproduction number and the mean of the "
            "generation interval, but not its shape. Forecasts keep all three."
        )
    for name, values in zip(settings.covariate_names, settings.covariates, strict=True):
        said.append(
            f"Forecasts hold {name!r} at its value of {names(obs, len(values) - obs.rows)[-1]}."
        )
    return said
