"""One page with a forecast, its backtest, the reproduction number and the fit behind them."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxspread.io.atomic import write_bytes
from jaxspread.io.columns import labels_of
from jaxspread.io.forecasts import band, overall, samples_of, total_rows
from jaxspread.io.messages import count
from jaxspread.learning.backtest import Backtest, period_of
from jaxspread.learning.calendar import names
from jaxspread.learning.fit import Fit
from jaxspread.learning.forecasting import Forecast
from jaxspread.plot import fits, forecasts, tables
from jaxspread.plot.page import Page, PageTable
from jaxspread.plot.style import number

_MOST_NODES = 200


def forecast_report(
    path: str | Path,
    fit: Fit,
    forecast: Forecast,
    backtest: Backtest | None = None,
    *,
    title: str = "jaxspread forecast",
    notes: Iterable[str] | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Path:
    """Write one HTML file that opens anywhere, offline.

    Args:
        path: its name, ending in ``.html``.
        fit, forecast, backtest: what `calibrate`, ``fit.forecast`` and ``fit.backtest`` returned.
        title: the page's heading.
        notes: sentences to show at the top. By default those of the backtest and the fit.
        settings: names and values to list at the end.

    Returns:
        The path.
    """
    if not isinstance(path, str | Path) or Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"Give the report's path first, ending in .html; got {path!r}.")
    obs, page = fits.checked_fit(fit).observations, Page(title)
    times, totals, steps = names(obs), total_rows(fit, forecast), forecast.samples.shape[1]
    counted = obs.kind == "counts"
    period, unit = period_of(obs, fit.settings) if counted else 1, fits.UNITS[obs.kind][0]
    lately = f"{times[-period]} to {times[-1]}" if 1 < period <= obs.rows else times[-1]
    recent = obs.values[-period:]
    recent = np.where(np.isnan(recent).all(0), np.nan, np.nansum(recent, 0))
    page.paragraph(
        f"The record has {count(obs.rows, 'row')} from {times[0]} to {times[-1]}, for "
        f"{count(fit.network.n, 'node')}"
        + (f", with {np.nansum(obs.values):,.0f} cases in all." if counted else ".")
    )
    observed = float(overall(fit, recent[~np.isnan(recent)]))
    cards = [(f"{unit}, {lately}", number(observed), "as observed")]
    for row in totals[:1] + totals[1:][-1:]:
        cards.append((f"{unit}, {row['time']}", number(row["median"]), f"95% band {_span(row)}"))
    recovers = bool(np.all(fit.network.delta > 0))
    if recovers:
        now = fit.reproduction().iloc[-1]
        value, remark = f"{now['value']:.2f}", "95% interval {1:.2f} to {2:.2f}".format(*now)
        cards.insert(0, (f"Reproduction number, {times[-1]}", value, remark))
    page.cards(cards)
    page.notes([*(backtest.notes if backtest else ()), *fit.notes] if notes is None else notes)

    page.section("Forecast")
    caption = "The bands hold chance, the error of the fit, and how transmission may yet change."
    if not fit.settings.drift:
        caption = "The bands hold chance and the error of the fit. They assume no drift."
    page.figure(forecasts.forecast(fit, forecast), caption)
    rows = [(row["time"], number(row["median"]), _span(row)) for row in totals]
    page.table(PageTable(f"{unit} in all nodes together", ("Time", "Median", "95% band"), rows))
    if backtest is not None:
        _backtest(page, backtest, times)
    if recovers:
        page.section("Reproduction number")
        caption = (
            "How many cases each case causes; above 1 they grow. It is dated by the cases that it "
            "gave, and it rests on the generation time."
        )
        if not fit.settings.regional:
            caption += (
                " Nodes differ only by their edges and immunity: fit regional levels to let each "
                "node's own cases speak."
            )
        page.figure(forecasts.reproduction(fit), caption)

    page.section("Nodes")
    samples, labels = samples_of(fit, forecast), labels_of(fit.network)
    soon = samples[:, :period].sum(1)
    order = np.argsort(-np.median(soon, 0), kind="stable")[:_MOST_NODES]
    columns = {"Node": labels[order], f"Seen, {lately}": [number(v) for v in recent[order]]}
    bands = [band(soon[:, node]) for node in order]
    columns[f"Median, {totals[0]['time']}"] = [number(each["median"]) for each in bands]
    columns["95% band"] = [_span(each) for each in bands]
    if counted and steps > period:
        whole = np.quantile(samples.sum(1), 0.5, 0, method="inverted_cdf")
        columns[f"Median, all {steps} rows"] = [number(value) for value in whole[order]]
    if recovers:
        last = fit.reproduction(by_node=True).iloc[-len(labels) :].iloc[order]
        columns["R"] = ["{:.2f} ({:.2f} to {:.2f})".format(*r) for _, r in last.iterrows()]
    shown = f": the {_MOST_NODES} with most" * (len(labels) > _MOST_NODES)
    rows = list(zip(*columns.values(), strict=True))
    page.table(PageTable(f"{fits.UNITS[obs.kind][1]} by node{shown}", list(columns), rows))

    page.section("Fit")
    caption = "Each row is predicted from those before it, with rates fitted to the whole record."
    page.figure(fits.fit(fit), caption)
    page.table(tables.estimates(fit))
    if settings:
        page.section("Settings")
        page.table(PageTable("", (), list(settings.items()), numbers=2))
    return write_bytes(path, page.html().encode("utf-8", "replace"))


def _span(row: Any, digits: int = 4) -> str:
    return f"{number(row['low'], digits)} to {number(row['high'], digits)}"


def _backtest(page: Page, backtest: Backtest, times: list[str]) -> None:
    page.section("Backtest")
    simple = "the mean of the last 7 rows" if backtest.period > 1 else "the last value"
    page.paragraph(
        "The same model was fitted to the rows before each of "
        f"{', '.join(times[origin] for origin in backtest.origins)}, and its forecast was scored "
        "against what came. The weighted interval score is in the record's unit, and lower is "
        f"better. Beside it are the score of {simple}, and that of a baseline which gives that "
        "value a spread."
    )
    table = backtest.table()
    for prefix, what in (("", "By node"), ("total_", "Of the total")):
        rows = [
            (
                ahead,
                *(number(row[prefix + name], 3) for name in ("score", "last_value", "baseline")),
            )
            + (f"{row[prefix + 'coverage']:.0%}",)
            for ahead, row in table.iterrows()
        ]
        head = "Rows ahead", "Score", "Last value", "Baseline", "Within the 95% band"
        page.table(PageTable(what, head, rows))
