"""A fitted model against its data."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxspread.learning.fit import Fit
from jaxspread.learning.observations import Observations
from jaxspread.network import Network
from jaxspread.plot import style

_LARGEST, _MOST = 6, 36
UNITS = {
    "counts": ("New cases", "New cases"),
    "prevalence": ("Mean infected share", "Infected share"),
    "states": ("Nodes infected", "Infected (1) or not"),
}


def fit(
    fit: Fit,
    nodes: Iterable[Hashable] | None = None,
    *,
    level: float = 0.95,
    forecast: Any = None,
    outbreak: int = 0,
    title: str | None = None,
) -> Figure:
    """Draw the data beside what the model expects from the rows before.

    The top panel adds up the nodes seen in each row. Below it, single nodes also have the band
    within which an observation should fall.

    Args:
        fit: the result of `calibrate`.
        nodes: labels, or indices if the network has none. By default the six most infected.
        level: the probability of the bands.
        forecast: what ``fit.forecast`` returned, to draw after the data.
        outbreak: which record to draw, if several were fitted.
        title: in place of the usual one.

    Returns:
        A figure, for `save`.
    """
    obs, net = checked_fit(fit).observations, fit.network
    count = len(obs.records)
    if not isinstance(outbreak, int | np.integer) or not 0 <= outbreak < count:
        raise ValueError(
            f"outbreak must be a whole number from 0 to {count - 1}, not {outbreak!r}."
        )
    seen = obs.records[outbreak]
    mean, low, high = (np.reshape(part, obs.records.shape)[outbreak] for part in fit.bands(level))
    chosen = chosen_nodes(net, seen, nodes)
    ahead = None
    if forecast is not None:
        samples = np.asarray(forecast.samples, float)
        if samples.shape[-1] != net.n or samples.ndim != obs.values.ndim + 1:
            raise ValueError("forecast must come from this fit: pass fit.forecast(steps).")
        ahead = samples if samples.ndim == 3 else samples[:, outbreak]

    axes, columns = grid_for(len(chosen))

    share = obs.kind == "prevalence"
    present = ~np.isnan(seen)
    number = present.sum(1)
    weight = 1 / np.where(number > 0, number if share else 1, np.nan)
    total, expected = (weight * np.where(present, part, 0).sum(1) for part in (seen, mean))
    later = None
    if ahead is not None:
        watched = ahead[..., present.any(0)]
        later = watched.mean(-1) if share else watched.sum(-1)
    keys = _panel(axes[0], obs, total, expected, None, later, level)
    whole = "All nodes" if present.all() else "All nodes seen in each row"
    style.heading(axes[0], whole + f" (record {outbreak + 1} of {count})" * (count > 1))
    _frame(axes[0], obs, UNITS[obs.kind][0], ticks=6, last=not chosen)
    for k, (panel, node) in enumerate(zip(axes[1:], chosen, strict=True)):
        band = None if obs.kind == "states" else (low[:, node], high[:, node])
        later = None if ahead is None else ahead[..., node]
        keys |= _panel(panel, obs, seen[:, node], mean[:, node], band, later, level)
        style.heading(panel, style.brief(net.labels[node] if net.labels else f"Node {node}", 32))
        name = "" if k % columns else UNITS[obs.kind][1]
        _frame(panel, obs, name, ticks=3, last=k >= len(chosen) - columns)
    style.legend(axes, [(key, name) for name, key in keys.items()], True)
    return style.finish(
        axes, title, "Fit against data" + " (not converged)" * (not fit.converged), True
    )


def checked_fit(fit: Fit) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a Fit, as calibrate returns, not {type(fit).__name__}.")
    return fit


def grid_for(nodes: int) -> tuple[list[Axes], int]:
    """A wide panel for the total and then a small one for each node, in so many columns."""
    columns = min(nodes, 2 if nodes == 4 else 3) or 1
    rows = -(-nodes // columns)
    figure = style.Picture(figsize=(10, 3.6 + 1.9 * rows), layout="constrained")
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[1.5] + [1] * rows, hspace=0.1)
    wide = figure.add_subplot(grid[0, :])
    small = [figure.add_subplot(grid[1 + k // columns, k % columns]) for k in range(nodes)]
    return [wide, *small], columns


def chosen_nodes(net: Network, seen: np.ndarray, nodes: Iterable[Hashable] | None) -> list[int]:
    if nodes is None:
        size = np.where(np.isnan(seen).all(0), -1, np.nansum(seen, 0))
        return [int(k) for k in np.argsort(-size, kind="stable")[:_LARGEST] if size[k] >= 0]
    wanted = [nodes] if isinstance(nodes, str | int | np.integer) else list(nodes)
    index = {name: k for k, name in enumerate(net.labels or range(net.n))}
    if missing := [name for name in wanted if name not in index]:
        raise ValueError(f"There is no node {missing[0]!r}. Name nodes like {next(iter(index))!r}.")
    if len(wanted) > _MOST:
        raise ValueError(f"nodes names {len(wanted)} nodes; one picture holds at most {_MOST}.")
    return [index[name] for name in wanted]


def _panel(
    ax: Axes,
    obs: Observations,
    seen: np.ndarray,
    mean: np.ndarray,
    band: tuple[np.ndarray, np.ndarray] | None,
    samples: np.ndarray | None,
    level: float,
) -> dict[str, Any]:
    """Draw one series, and return its legend entries. The first row is given, not predicted."""
    time = obs.step * np.arange(obs.rows)
    size = float(np.clip(28 / np.sqrt(obs.rows), 1.3, 4))
    keys: dict[str, Any] = {}
    (keys["Observed"],) = ax.plot(time, seen, "o", color=style.INK, ms=size, mew=0, zorder=3)
    width = 1.6 if obs.rows <= 200 else 0.9
    (keys["Expected from earlier rows"],) = ax.plot(time[1:], mean[1:], color=style.BLUE, lw=width)
    if band is not None:
        keys[f"{100 * level:g}% band"] = ax.fill_between(
            time[1:], band[0][1:], band[1][1:], color=style.BLUE, alpha=0.2, linewidth=0
        )
    if samples is not None:
        time = obs.step * (obs.rows + np.arange(samples.shape[1]))
        ends = np.quantile(samples, [(1 - level) / 2, (1 + level) / 2], 0, method="inverted_cdf")
        shade = ax.fill_between(time, ends[0], ends[1], color=style.VERMILLION, alpha=0.2, lw=0)
        marker = "o" if len(time) == 1 else ""
        (line,) = ax.plot(time, samples.mean(0), color=style.VERMILLION, ls="--", marker=marker)
        keys[f"Forecast, {100 * level:g}% band"] = shade, line
    return keys


def _frame(ax: Axes, obs: Observations, name: str, ticks: int, last: bool) -> None:
    ax.margins(x=0.02)
    ax.set_ylim(bottom=-0.03 * max(ax.get_ylim()[1], 0))
    style.chart(ax, "Time" if last and obs.times is None else "", name)
    ax.tick_params(labelsize=8.5)
    ax.yaxis.set_major_locator(MaxNLocator(4, integer=obs.kind != "prevalence"))
    if obs.times is not None:
        rows = np.unique(np.round(np.linspace(0.06, 0.94, ticks) * (obs.rows - 1)).astype(int))
        names = [style.brief(obs.times[row], 16) for row in rows]
        ax.set_xticks(obs.step * rows, names, **style.literal())
