"""The fan chart of a forecast, and the reproduction number over time and by node."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxspread.io.columns import labels_of
from jaxspread.io.forecasts import overall, samples_of
from jaxspread.learning.calendar import names
from jaxspread.learning.fit import Fit
from jaxspread.learning.forecasting import Forecast
from jaxspread.plot import style
from jaxspread.plot.fits import UNITS, checked_fit, chosen_nodes, grid_for

# The bands of a fan, from the outside in, and how dark each is.
_FAN = {0.95: 0.14, 0.8: 0.28, 0.5: 0.45}
# A fan chart shows at most this many times its own length of the record, and at least so many rows.
_PAST, _LEAST_PAST = 6, 104
# The axis ends at this multiple of all that was seen and of the inner band.
_HEADROOM = 2.5
_MOST_NODES = 24


def forecast(
    fit: Fit,
    forecast: Forecast,
    nodes: Iterable[Hashable] | None = None,
    *,
    title: str | None = None,
) -> Figure:
    """Draw a fan chart: the end of the record, and the forecast's median and bands.

    Args:
        fit: the result of `calibrate`.
        forecast: what ``fit.forecast`` returned.
        nodes: those that get a panel under the total. By default the six with most cases lately.
        title: in place of the usual one.

    Returns:
        A figure, for `save`.
    """
    obs, samples = checked_fit(fit).observations, samples_of(fit, forecast)
    steps, labels = samples.shape[1], labels_of(fit.network)
    first = max(obs.rows - max(_PAST * steps, _LEAST_PAST), 0)
    seen, times = obs.values[first:], names(obs, steps)[first:]
    chosen = chosen_nodes(fit.network, seen, nodes)
    axes, columns = grid_for(len(chosen))
    # A row's total is drawn only if it holds every node that the record has.
    watched = ~np.isnan(obs.values).all(0)
    keys = _fan(axes[0], overall(fit, seen[:, watched]), overall(fit, samples[..., watched]))
    style.heading(axes[0], "All nodes" if watched.all() else "All nodes seen")
    _dated(axes[0], times, UNITS[obs.kind][0], 6)
    for k, (panel, node) in enumerate(zip(axes[1:], chosen, strict=True)):
        _fan(panel, seen[:, node], samples[..., node])
        style.heading(panel, style.brief(labels[node], 32))
        _dated(panel, times, "" if k % columns else UNITS[obs.kind][1], 3)
    style.legend(axes, keys, True)
    return style.finish(axes, title, f"Forecast from {times[-steps - 1]}", True)


def _fan(ax: Axes, seen: np.ndarray, samples: np.ndarray) -> list[tuple[Any, str]]:
    ahead = len(seen) + np.arange(samples.shape[1])
    # One row would have no width.
    time = ahead + np.array([-0.4, 0.4]) if len(ahead) == 1 else ahead
    (points,) = ax.plot(seen, "o-", color=style.INK, ms=2.6, mew=0, lw=0.5)
    median = np.broadcast_to(np.median(samples, 0), time.shape)
    (line,) = ax.plot(time, median, color=style.VERMILLION, lw=1.6, zorder=3)
    keys: list[tuple[Any, str]] = [(points, "Observed"), (line, "Median")]
    for level, shade in _FAN.items():
        low, high = np.quantile(samples, [(1 - level) / 2, (1 + level) / 2], 0)
        band = ax.fill_between(time, low, high, color=style.VERMILLION, alpha=shade, lw=0)
        keys.append((band, f"{level:.0%} band"))
    top = _HEADROOM * max(np.nanmax(seen, initial=0), high.max())
    ax.set_ylim(0, min(ax.get_ylim()[1], top or np.inf))
    return keys


def reproduction(
    fit: Fit, *, level: float = 0.95, outbreak: int = 0, title: str | None = None
) -> Figure:
    """Draw the reproduction number over the record, and each node's at its last row.

    Args:
        fit: the result of `calibrate`.
        level: the probability of the intervals.
        outbreak: which record to draw, if several were fitted.
        title: in place of the usual one.

    Returns:
        A figure, for `save`. Of many nodes it shows those with the highest and the lowest numbers.
    """
    times, n = names(checked_fit(fit).observations), fit.network.n
    whole, each = (fit.reproduction(level, by_node, outbreak) for by_node in (False, True))
    last = each.to_numpy()[-n:]
    order = np.argsort(last[:, 0], kind="stable")
    if n > _MOST_NODES:
        order = np.r_[order[: _MOST_NODES // 2], order[-_MOST_NODES // 2 :]]
    figure = style.Picture(figsize=(10, 4.6), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=[2.3, 1])
    axes = [figure.add_subplot(grid[0, k]) for k in range(2)]

    top = _HEADROOM * max(whole["value"].max(), last[:, 0].max(), 1)
    high, rows = np.minimum(whole["high"], top), np.arange(len(times))
    band = axes[0].fill_between(rows, whole["low"], high, color=style.BLUE, alpha=0.2, lw=0)
    (line,) = axes[0].plot(rows, whole["value"], color=style.BLUE, lw=1.8)
    axes[0].axhline(1, color=style.INK, lw=0.8, ls="--")
    axes[0].set_ylim(bottom=0)
    _dated(axes[0], times, "Reproduction number", 5)
    style.heading(axes[0], "All nodes, weighted by their cases")

    value, low, high = last[order].T
    axes[1].hlines(np.arange(len(order)), low, np.minimum(high, top), color=style.BLUE, alpha=0.4)
    axes[1].plot(value, np.arange(len(order)), "o", color=style.BLUE, ms=4)
    axes[1].axvline(1, color=style.INK, lw=0.8, ls="--")
    style.chart(axes[1], "Reproduction number", "")
    labels = [style.brief(label, 22) for label in labels_of(fit.network)[order]]
    axes[1].set_yticks(np.arange(len(order)), labels, fontsize=7.5, **style.literal())
    style.heading(axes[1], times[-1] + ", highest and lowest" * (n > _MOST_NODES))
    style.legend(axes, [(line, "Estimate"), (band, f"{100 * level:g}% interval")], True)
    return style.finish(axes, title, "Reproduction number", True)


def _dated(ax: Axes, times: list[str], name: str, ticks: int) -> None:
    ax.margins(x=0.02)
    style.chart(ax, "", name)
    ax.tick_params(labelsize=8.5)
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    rows = np.unique(np.round(np.linspace(0.06, 0.94, ticks) * (len(times) - 1)).astype(int))
    ax.set_xticks(rows, [style.brief(times[row], 16) for row in rows], **style.literal())
