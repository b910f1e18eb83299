"""The command forecast."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxspread as js
from jaxspread.cli import fitting
from jaxspread.cli.display import NOTES, as_flags, note, working
from jaxspread.cli.options import GROUPS, Given
from jaxspread.cli.outputs import Outcome
from jaxspread.cli.study import Study
from jaxspread.io.forecasts import forecast_table, samples_of, total_rows
from jaxspread.io.results import write_table
from jaxspread.learning.backtest import Backtest, default_origins, period_of
from jaxspread.learning.calendar import days_apart

# With no periods given, daily counts get these, in days: about those of COVID-19 and influenza.
_LATENT, _INFECTIOUS = 2.0, 3.0
# A year in rows, by the days between them; and the years needed to tell a season from a drift.
_YEAR: dict[int | None, float] = {1: 365.25, 7: 365.25 / 7, 14: 365.25 / 14, 28: 365.25 / 28}
_SEASONS = 2.0
_AHEAD = 4


def forecast(study: Study, given: Given) -> Outcome:
    if "observations" in given or study.fit is None:
        obs = fitting.record(study, given)
        fitting.fit_record(study, _with_defaults(study, given, obs), obs)
    else:
        given.refuse([*GROUPS["fit"], "no_drift", "no_weekday", "damping"], "on a finished fit")
        for sentence in study.fit.notes:
            note(as_flags(sentence))
    fit = study.fit
    obs, draws = fit.observations, given.pick("runs", "seed")
    period = period_of(obs, fit.settings)
    steps = given.get("ahead", _AHEAD * period)
    with working("Forecasting"):
        found = study.forecast = fit.forecast(steps, **draws)
        samples_of(fit, found)
    summary: dict[str, Any] = {"rows": obs.rows, "nodes": fit.network.n, "ahead": steps}
    summary |= {"converged": fit.converged} | fitting.reproduction_summary(fit)
    summary["total"] = total_rows(fit, found)
    if "origins" in given or not ("no_backtest" in given or _too_short(obs, steps, period)):
        origins = fitting.times_of(given["origins"], obs) if "origins" in given else None
        with working("Backtesting"):
            study.backtest = fit.backtest(steps, origins, **draws)
        summary |= _backtest_summary(study.backtest)

    def report(path: Path, title: str, settings: dict[str, Any]) -> Path:
        results = fit, found, study.backtest
        return js.plot.forecast_report(path, *results, title=title, notes=NOTES, settings=settings)

    study.report = report
    if given.get("show") == "reproduction":
        return fitting.reproduction_outcome(summary, fit)
    return Outcome(
        summary,
        lambda path: write_table(path, forecast_table(fit, found)),
        lambda: js.plot.forecast(fit, found),
        fit,
    )


def _too_short(obs: js.Observations, steps: int, period: int) -> bool:
    if short := not default_origins(obs, steps, period):
        note("The record is too short for a backtest, so this forecast is untested.")
    return short


def _backtest_summary(backtest: Backtest) -> dict[str, list[dict]]:
    table, names = backtest.table().round(3), ("score", "last_value", "baseline", "coverage")
    return {
        title: [
            {"ahead": ahead} | {name: row[prefix + name] for name in names}
            for ahead, row in table.iterrows()
        ]
        for title, prefix in (("backtest_by_node", ""), ("backtest_of_total", "total_"))
    }


def _with_defaults(study: Study, given: Given, obs: js.Observations) -> Given:
    """The options of the fit, with a choice that suits these rows for each that is left open."""
    chosen, days = Given(given), days_apart(obs)
    known = bool(np.any(study.net.delta > 0))
    if obs.kind != "counts":
        given.refuse(["no_drift", "no_weekday"], f"on {obs.kind}")
        return chosen
    if "no_drift" not in given:
        chosen["drift"] = True
    if days == 1 and "no_weekday" not in given and obs.rows >= 14:
        chosen["weekday"] = True
    if "generation" not in given and "recovery" not in given:
        if days == 1 and not known:
            latent = chosen.setdefault("latent", _LATENT * obs.step)
            study.use(study.net.replace(delta=1 / (_INFECTIOUS * obs.step)))
            note(
                f"No infectious period is given, so cases are taken to be latent for "
                f"{latent / obs.step:g} days and infectious for {_INFECTIOUS:g}. The reproduction "
                "number depends on this: give your disease's --latent and --delta, or --generation."
            )
        chosen["recovery"] = "fixed" if known or days == 1 else "network"
    monthly = obs.times is not None and len(obs.times[0]) == len("2020-01") and "-" in obs.times[0]
    year = 12.0 if monthly else _YEAR.get(days, np.inf)
    if obs.rows >= _SEASONS * year and not given.pick("season", "transmission_season"):
        chosen["transmission_season"] = year
        note(f"Chose --transmission-season {year:.4g}, a year.")
    return chosen
