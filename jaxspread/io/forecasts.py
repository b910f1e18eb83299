"""Forecasts as tables: in the format of the forecast hubs, and added up by week."""

from typing import TYPE_CHECKING

import numpy as np

from jaxspread.io.columns import labels_of
from jaxspread.learning.backtest import QUANTILES, period_of, quantiles
from jaxspread.learning.calendar import date_of, days_apart, names
from jaxspread.learning.fit import Fit
from jaxspread.learning.forecasting import Forecast

if TYPE_CHECKING:
    import pandas as pd

_TARGETS: dict[int | None, str] = {1: "day inc case", 7: "wk inc case"}


def overall(fit: Fit, values: np.ndarray) -> np.ndarray:
    """The total over the last axis; for prevalence, the mean."""
    return values.mean(-1) if fit.observations.kind == "prevalence" else values.sum(-1)


def samples_of(fit: Fit, forecast: Forecast) -> np.ndarray:
    """The runs of a forecast of one outbreak, as ``(runs, steps, nodes)``."""
    samples = np.asarray(forecast.samples, float)
    if fit.observations.values.ndim == 3:
        raise ValueError("This fit has several outbreaks. Fit the one that is to be forecast.")
    if samples.ndim != 3 or samples.shape[-1] != fit.network.n:
        raise ValueError("forecast must come from this fit: pass fit.forecast(steps).")
    return samples


def forecast_table(fit: Fit, forecast: Forecast) -> "pd.DataFrame":
    """A forecast's quantiles for each node and in total, in the forecast hubs' (hubverse) format.

    Args:
        fit: the fit, which has the names and the dates.
        forecast: what ``fit.forecast`` returned.

    Returns:
        The columns reference_date (the record's last row), target, horizon (in rows), location,
        target_end_date, output_type, output_type_id (the 23 levels) and value. A week or a month is
        dated by its last day. The total, whose location is ``total``, comes first.

    >>> import jaxspread as js
    >>> town = js.Network([0], [0], beta=1.0, delta=1.0, labels=["port"])
    >>> weeks = ["2020-W01", "2020-W02", "2020-W03"]
    >>> cases = js.Observations([[9], [12], [10]], "counts", times=weeks)
    >>> fit = js.calibrate(town, cases, fit_delta=False, family="poisson")
    >>> forecast_table(fit, fit.forecast(1)).iloc[-1, [0, 3, 4]].tolist()
    ['2020-01-19', 'port', '2020-01-26']
    """
    import pandas as pd

    obs, samples, labels = fit.observations, samples_of(fit, forecast), list(labels_of(fit.network))
    steps, total = samples.shape[1], "total"
    while total in labels:
        total += " of all"
    values = quantiles(np.concatenate([overall(fit, samples)[..., None], samples], -1)).T
    dates = np.array([str(date_of(name) or name) for name in names(obs, steps)[obs.rows - 1 :]])
    place, step, level = np.indices(values.shape).reshape(3, -1)
    counted = obs.kind == "counts"
    return pd.DataFrame(
        {
            "reference_date": str(dates[0]),
            "target": _TARGETS.get(days_apart(obs), "inc case") if counted else obs.kind,
            "horizon": step + 1,
            "location": np.array([total, *labels], object)[place],
            "target_end_date": dates[step + 1],
            "output_type": "quantile",
            "output_type_id": QUANTILES[level],
            "value": values.ravel().astype(float if obs.kind == "prevalence" else int),
        }
    )


def band(samples: np.ndarray) -> dict[str, float]:
    """The median and the 95% band of some runs."""
    ends = np.quantile(samples, [0.5, 0.025, 0.975], method="inverted_cdf")
    whole = not (samples % 1).any()
    return dict(
        zip(("median", "low", "high"), ends.astype(int if whole else float).tolist(), strict=True)
    )


def total_rows(fit: Fit, forecast: Forecast) -> list[dict]:
    """The forecast of the total for each row to come; for daily counts, for each week."""
    obs, totals = fit.observations, overall(fit, samples_of(fit, forecast))
    times = names(obs, totals.shape[1])[obs.rows :]
    period = period_of(obs, fit.settings) if obs.kind == "counts" else 1
    rows = []
    for first in range(0, len(times), period):
        span = times[first : first + period]
        name = span[0] if len(span) == 1 else f"{span[0]} to {span[-1]}"
        rows.append({"time": name, **band(totals[:, first : first + period].sum(1))})
    return rows
