"""Each kind of parameter: where it starts, what limits it, and what is known of it beforehand."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspread._checks import checked
from jaxspread.learning.clock import WEEK
from jaxspread.learning.course import Course
from jaxspread.learning.observations import Observations
from jaxspread.learning.settings import Settings
from jaxspread.network import Network

REGIONAL = ("regional", "regional_background")
# The variances on which the width of intervals most depends; see variances.py.
RESTRICTED = ("gain", "drift_size")

# Lognormal priors, as a median and the standard deviation of the logarithm. They matter on short
# records only. The drift's change in a generation; how many generations its level and its slope
# last; and the size of a shock.
_DRIFT, _MEMORY, _SMOOTHNESS, _SHOCK = (0.03, 2.0), (5.0, 0.5), (0.5, 0.5), (0.03, 2.0)
# The largest size of either in one row. Beyond it a row would owe nothing to the rows before.
_LARGEST_MOVE = 0.7
# Weak priors that keep estimates finite: on a weekday's log share of reports, and on how the cases
# from before the record lean to later stages.
_WEEKDAY_SPREAD, _TILT_SPREAD = 1.0, 1.5
# On how far a gain lies below 1; and with a drift, on a log recovery rate about its guess.
_GAIN_SPREAD, RECOVERY_SPREAD = 0.5, 0.7
# Likewise on each term of a season of transmission, and of the background.
_SEASON_SPREAD, _BACKGROUND_SPREAD = 0.5, 1.0
# The cases from before the record are guessed from the mean of so many first rows, times a factor
# within this range. The guess is its own standard deviation.
_EARLY_ROWS, _EARLIER_RANGE = 3, (0.25, 2.0)


class Parameters(NamedTuple):
    """One entry per parameter. Equal limits fix it.

    `unit` is its typical size. `owner` is the one node that it acts on, or -1 if it is shared.
    `prior` is a standard deviation: of its logarithm where `logged`, else about `centre`.
    `ceiling` is where a factor makes an event certain within a step, whatever its bounds.
    `lean` is a slope that is added to the negative log of its prior.
    """

    start: Any
    low: Any = 0.0
    high: Any = np.inf
    unit: Any = 1.0
    owner: Any = -1
    prior: Any = np.inf
    logged: Any = False
    centre: Any = 1.0
    ceiling: Any = np.inf
    lean: Any = 0.0


def _by_group(pick: np.ufunc, groups: np.ndarray, values: Any, empty: float) -> np.ndarray:
    result = np.full(groups.max(initial=-1) + 1, empty)
    pick.at(result, groups, values)
    return result


def factor_block(
    name: str,
    base: np.ndarray,
    groups: np.ndarray,
    nodes: np.ndarray,
    bounds: np.ndarray | None,
    prior: np.ndarray | None,
    most: float,
) -> Parameters:
    """One factor per group, limited so that each of its rates keeps its bounds."""
    floor, top = (0.0, np.inf) if bounds is None else bounds
    largest, smallest = base.max(0), np.where(base > 0, base, np.inf).min(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        highest = np.where(largest > 0, np.minimum(top, most) / largest, np.inf)
        ceiling = _by_group(np.minimum, groups, most / largest, np.inf)
    low = _by_group(np.maximum, groups, floor / smallest, 0.0)
    high = _by_group(np.minimum, groups, highest, np.inf)
    if (clash := np.flatnonzero(low > high * (1 + 1e-9))).size:
        raise ValueError(
            f"No factor on {name} keeps every rate of group {clash[0]} within its bounds and at "
            f"most {most:g}, the limit for this step. Widen the bounds, or split the group."
        )
    absent = np.bincount(groups, largest) == 0
    low, high = np.where(absent, 1.0, np.minimum(low, high)), np.where(absent, 1.0, high)
    first = _by_group(np.minimum, groups, nodes, np.inf)
    owner = np.where(first == _by_group(np.maximum, groups, nodes, -1.0), first, -1).astype(int)
    unit = np.where(high > 0, np.clip(1.0, low, high), 1.0)
    factors = Parameters(np.ones(len(low)), low, high, unit, owner, ceiling=ceiling)
    if prior is None:
        return factors
    return factors._replace(prior=_by_group(np.minimum, groups, prior, np.inf), logged=high > 0)


def params_block(settings: Settings, net: Network) -> Parameters:
    if settings.rates is None:
        raise ValueError(
            "This fit was made with a rate function, which a file cannot hold. Its network, "
            "estimates, uncertainty and bands are all here; for anything else, calibrate again."
        )
    beta = checked("rates(params, features)", settings.rates(settings.params, settings.features))
    edges = len(net.source)
    if beta.shape not in ((), (edges,), (net.snapshots, edges)):
        raise ValueError(
            f"rates(params, features) has shape {beta.shape}, but needs one rate per edge: "
            f"({edges},), or ({net.snapshots}, {edges}) with one row per snapshot."
        )
    start = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(settings.params)])
    low, high = (-np.inf, np.inf) if settings.bounds is None else settings.bounds
    prior = np.inf if settings.prior is None else settings.prior
    return Parameters(start, low, high, prior=prior, centre=start)


def background_blocks(
    obs: Observations, settings: Settings, population: np.ndarray
) -> dict[str, Parameters]:
    background = settings.background
    if background is None:
        return {}
    cases = np.nanmean(obs.values) * (len(population) if obs.kind == "counts" else population.sum())
    level = (0.2 if obs.kind == "counts" else 0.02) * cases or 1.0
    owner = np.arange(len(population)) if background.per == "node" else np.array([-1])
    waves = 0 if background.period is None else 2 * background.harmonics
    # A drift could trade with a season or a trend without end, so there they get weak priors.
    spread = _BACKGROUND_SPREAD if settings.drift or settings.regional else np.inf
    trend = _normal(np.zeros(int(background.trend)), spread / obs.rows)
    return {
        "background_level": Parameters(np.full(len(owner), level), unit=level, owner=owner),
        "background_trend": trend._replace(unit=1 / obs.rows),
        "background_season": _normal(np.zeros(waves), spread),
    }


def initial_block(
    obs: Observations, values: np.ndarray, seen: np.ndarray, population: np.ndarray
) -> tuple[np.ndarray, Parameters]:
    """The entries of the first state that the first row leaves open, as infected fractions."""
    fraction = values / population[:, None] if obs.kind == "counts" else values
    unknown = np.flatnonzero(~seen[0] | (obs.kind == "prevalence"))
    earliest = np.take_along_axis(fraction, seen.argmax(0)[None], 0)[0]
    start = np.where(seen.any(0), earliest, earliest[seen.any(0)].mean()).ravel()[unknown]
    unit = fraction[seen].mean() or 1.0
    return unknown, Parameters(start, 0.0, 1.0, unit, unknown // values.shape[2])


def noise_blocks(settings: Settings) -> dict[str, Parameters]:
    if settings.family == "normal":
        return {"gain": Parameters([0.5], 0.0, 1.0), "noise_power": Parameters([0.5], 0.0, 1.0)}
    if settings.family == "bernoulli":
        return {}
    known = settings.reporting
    blocks = {"reporting": Parameters([known or 0.5], known or 1e-6, known or 1.0)}
    if settings.family == "negative_binomial":
        blocks["overdispersion"] = Parameters([0.5], 1e-6)
        if settings.clustering:
            blocks["overdispersion"] = Parameters([0.1], 1e-6, unit=0.1)
            blocks["clustering"] = Parameters([0.5])
    if settings.gain != 1:
        gain = Parameters([0.7], 0.0, 1.0, prior=_GAIN_SPREAD)
        if settings.gain is not None:
            gain = Parameters([settings.gain], settings.gain, settings.gain)
        blocks |= {"gain": gain} if settings.family == "negative_binomial" else {}
        blocks |= {"shock_gain": gain} if settings.shocks else {}
    if settings.weekday:
        blocks["weekday"] = _normal(np.zeros(WEEK), _WEEKDAY_SPREAD)
    return blocks


def _normal(centre: Any, spread: Any, owner: Any = -1) -> Parameters:
    """Parameters with no limits and a normal prior."""
    centre = np.atleast_1d(np.asarray(centre, float))
    return Parameters(centre, -np.inf, owner=owner, prior=spread, centre=centre)


def earlier_blocks(
    obs: Observations,
    settings: Settings,
    course: Course,
    generation: float,
    values: np.ndarray,
    seen: np.ndarray,
) -> dict[str, Parameters]:
    """The cases a row before the record began, for each node and outbreak."""
    if settings.start == "first_row" or (obs.kind != "counts" and not course.latent):
        return {}
    early = seen & (seen.cumsum(0) <= _EARLY_ROWS)
    level = (values * early).sum(0) / np.maximum(early.sum(0), 1)
    level = np.where(seen.any(0), level, level[seen.any(0)].mean()).ravel()
    owner = np.arange(level.size) // values.shape[2]
    if obs.kind != "counts":
        return {"earlier": Parameters(0.1 * level, 0.0, 1.0, 0.1, owner, prior=1.0, centre=0.0)}
    # With one stage, the unknown first row of a node is its whole pool already.
    high = np.where(seen[0].ravel() | (course.size > 1), np.inf, 0.0)
    span = max(round(generation), _EARLY_ROWS)
    # Nor was there a pool where a whole generation passed without a case.
    quiet = seen[:span].all(0) & ~values[:span].any(0)
    high = np.where(quiet.ravel() | (settings.start == "none"), 0.0, high)
    # The guess carries the growth of the first two generations back by one.
    first, second = (values[k : k + span].sum(where=seen[k : k + span]) for k in (0, span))
    known = seen[: 2 * span].all() and obs.rows >= 2 * span
    back = np.clip((first + 1) / (second + 1), *_EARLIER_RANGE) if known else 1.0
    # Rounded, so that small changes in the data leave the prior alone.
    centre, spread = (
        np.sqrt(2) ** np.round(2 * np.log2(guess + 0.5))
        for guess in (back * level, back * level + 1)
    )
    centre = np.where(level > 0, centre, 0.0)
    start = np.minimum(centre, high)
    blocks = {"earlier": Parameters(start, 0.0, high, spread, owner, spread, centre=start)}
    return blocks | ({"earlier_tilt": _normal(0.0, _TILT_SPREAD)} if course.size > 1 else {})


def generation_rows(course: Course, steady: np.ndarray) -> float:
    """About how many rows lie between a case and those that it causes."""
    if course.generation is not None:
        return float(course.generation @ np.arange(1, course.size + 1))
    return max(float(np.median(steady.sum(0))), 1.0)


def transmission_blocks(settings: Settings, nodes: int, generation: float) -> dict[str, Parameters]:
    """What makes transmission differ between rows and nodes. All are logarithms."""
    blocks = {}
    if settings.changes:
        blocks["change"] = Parameters(np.zeros(len(settings.changes)), -np.inf)
    if settings.season is not None:
        blocks["season"] = _normal(np.zeros(2 * settings.harmonics), _SEASON_SPREAD)
    if settings.covariates:
        unit = [1 / covariate.std() for covariate in settings.covariates]
        blocks["covariate"] = Parameters(np.zeros(len(unit)), -np.inf, unit=unit)
    if settings.drift:
        centres = {
            "drift_size": _DRIFT[0] / generation,
            "drift_memory": _MEMORY[0] * generation,
            "drift_smoothness": _SMOOTHNESS[0] * generation,
        }
        spreads = _DRIFT[1], _MEMORY[1], _SMOOTHNESS[1]
        for (name, centre), spread in zip(centres.items(), spreads, strict=True):
            blocks[name] = _normal(np.log(centre), spread)
    if settings.shocks:
        blocks["shock_size"] = _normal(np.log(_SHOCK[0]), _SHOCK[1])
    for name in {"drift_size", "shock_size"} & set(blocks):
        blocks[name] = blocks[name]._replace(high=np.log(_LARGEST_MOVE))
    for name, spread in zip(REGIONAL, settings.regional, strict=False):
        blocks[name] = _normal(np.zeros(nodes), spread, np.arange(nodes))
    return blocks
