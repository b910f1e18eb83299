"""What a fit's residuals and limits show to be wrong with it, in sentences."""

import numpy as np
import scipy.special

from jaxspread.learning.calendar import days_apart
from jaxspread.learning.clock import WEEK
from jaxspread.learning.likelihood import Evaluation
from jaxspread.learning.observations import Observations
from jaxspread.learning.problem import Problem
from jaxspread.network import Network

# A check speaks if a right model would fail it this rarely, and the fault is large enough to
# matter: a correlation, or a ratio of variances, above these.
_RARE, _CORRELATED, _TOO_VARIED = 1e-3, 0.3, 2.0
# Rows with fewer expected cases in all are too far from normal to be judged; so are fewer rows.
_FEW_CASES, _FEW_ROWS = 5.0, 14
# A parameter within this share of a limit is on it.
_AT_LIMIT = 1e-3


def residual_alarms(problem: Problem, obs: Observations, point: Evaluation) -> list[str]:
    """Check the errors of a record of counts, pooled over the nodes of each row."""
    model = problem.model
    if model.kind != "counts":
        return []
    used = model.scored & (model.below == 0)
    if (evidence := point.rows.evidence) is None:
        weight = used / (1 + point.spread * point.mean)
        surprise, variance = (
            (weight * (model.values - point.mean)).sum(1),
            (weight * point.mean).sum(1),
        )
    else:
        surprise, variance = evidence.pull, evidence.precision
    judged = ((used * point.mean).sum(1) >= _FEW_CASES) & (variance > 0)
    if (count := judged.sum()) < _FEW_ROWS:
        return []
    errors = np.where(judged, surprise, 0) / np.sqrt(np.where(judged, variance, 1))
    squares, alarms = (errors**2).sum(), []

    day = np.broadcast_to((np.arange(len(errors)) % WEEK)[:, None], errors.shape)[judged]
    by_day = (np.bincount(day, errors[judged]) ** 2 / np.maximum(np.bincount(day), 1)).sum()
    rest = max(squares - by_day, np.finfo(float).tiny) / (count - WEEK)
    ratio = (by_day - errors.sum() ** 2 / count) / (WEEK - 1) / rest
    daily = days_apart(obs) in (None, 1) and not model.has("weekday")
    if daily and scipy.special.fdtrc(WEEK - 1, count - WEEK, ratio) < _RARE:
        alarms.append(
            "The residuals repeat every 7 rows, as if cases were reported unevenly over the week. "
            "If the rows are days, set weekday."
        )
    correlation = (errors[1:] * errors[:-1]).sum() / (squares or 1.0)
    if correlation > max(_CORRELATED, -scipy.special.ndtri(_RARE) / np.sqrt(count)):
        remedy = "changes for the dates of sudden ones" if model.has("drift_size") else "drift"
        alarms.append(
            f"The residuals of successive rows are correlated ({correlation:.2f}), so transmission "
            "changes in a way that the model lacks, and its rates, intervals and forecasts "
            f"mislead. Set {remedy}."
        )
    if squares > _TOO_VARIED * count and scipy.special.chdtrc(count, squares) < _RARE:
        remedy = "drift" if model.family == "negative_binomial" else "family to negative_binomial"
        alarms.append(
            f"The residuals of the total vary {squares / count:.1f} times as much as the model "
            "allows, so its intervals and the bands of totals are too narrow."
            + f" Set {remedy}."
            * (not model.has("drift_size"))
        )
    return alarms


def limit_notes(net: Network, problem: Problem, theta: np.ndarray) -> list[str]:
    """Name the fitted rates and shares that ended on a limit other than 0."""
    limits, notes = problem.parameters, []
    for name, what in (
        ("beta_factor", "transmission rate beta"),
        ("delta_factor", "recovery rate delta"),
        ("reporting", "reporting share"),
        ("params", "parameter"),
    ):
        kind = problem.mask(name) & problem.free
        high = kind & np.isclose(theta, limits.high, rtol=_AT_LIMIT, atol=0)
        low = kind & (limits.low != 0) & np.isclose(theta, limits.low, rtol=_AT_LIMIT, atol=0)
        if not (stuck := high | low).any():
            continue
        which = f" in {stuck.sum():,} of {kind.sum():,} groups" * bool(kind.sum() > 1)
        owners = limits.owner[stuck]
        which += f", first at {net.graph.name(owners[0])}" if which and owners[0] >= 0 else ""
        cause = "its bound, so the data would take it further and its interval is cut short"
        if name == "delta_factor" and (theta[high] > (1 - _AT_LIMIT) * limits.ceiling[high]).any():
            cause = (
                "the fastest that these rows can show. The reproduction number depends on it: "
                "if you know the infectious period, keep recovery fixed"
            )
        notes.append(f"The fitted {what}{which} is at {cause}.")
    return notes
