"""Curves over time and over budget."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxspread._checks import as_floats, scalar
from jaxspread.allocation.plan import Plan
from jaxspread.plot import style

_SIZE = (7.0, 4.2)


def outbreak(
    runs: Any,
    *,
    level: float = 0.9,
    time_unit: str | None = None,
    unit: str | None = None,
    title: str | None = None,
    ax: Any = None,
) -> Figure:
    """Draw the mean number infected over time, in a band that holds most runs.

    Args:
        runs: what `simulate` returned, or a dict of such results to compare.
        level: the share of runs within the band at each time.
        time_unit: such as ``"weeks"``.
        unit: what is counted, such as ``"Cells burning"``.
        title: in place of the usual one.
        ax: axes to draw on.

    Returns:
        The figure.

    >>> import jaxspread as js
    >>> net = js.Network([0, 0], [1, 2], beta=1.0, delta=0.5)
    >>> outbreak(js.simulate(net, [1, 0, 0], key=0, runs=50, times=[0, 1, 2])).get_suptitle()
    'Size of the outbreak'
    """
    level = float(scalar("level", level, 0, 1, open_low=True))
    (panel,) = style.panels(1, _SIZE, ax)
    entries: list = []
    for k, (name, result) in enumerate(style.named(runs, "runs").items()):
        if np.ndim(getattr(result, "infected", ())) != 2:
            raise TypeError("runs must be the result of one call to simulate, or a dict of them.")
        times, counts, pen = np.asarray(result.times), np.asarray(result.infected), style.pen(k)
        low, high = np.quantile(counts, [(1 - level) / 2, (1 + level) / 2], axis=0)
        band = panel.fill_between(times, low, high, color=pen["color"], alpha=0.14, linewidth=0)
        marker = "o" if len(times) <= 12 else ""
        (line,) = panel.plot(times, counts.mean(0, dtype=float), lw=2, marker=marker, **pen)
        if np.ptp(times) == 0:
            panel.vlines(times, low, high, color=pen["color"], alpha=0.3, linewidth=8)
        panel.plot(times, np.column_stack([low, high]), color=pen["color"], lw=0.6, alpha=0.7)
        entries.append(((band, line), f"{name}: mean" if name else "Mean"))
    entries.append((Patch(color=style.GREY, alpha=0.3, lw=0), f"Middle {100 * level:g}% of runs"))
    _from_zero(panel)
    panel.margins(x=0.01)
    style.chart(panel, f"Time ({time_unit})" if time_unit else "Time", unit or "Number infected")
    style.legend([panel], entries, ax is None)
    return style.finish([panel], title, "Size of the outbreak", ax is None)


def risk_curve(
    curve: Any,
    plan: Plan | None = None,
    *,
    label: str = "Risk",
    title: str | None = None,
    ax: Any = None,
) -> Figure:
    """Draw the least risk against the budget.

    Args:
        curve: what `risk_curve` returned, or a pair of budgets and risks, or a dict of either.
        plan: a plan to mark. If it has stages, it stands at its spending over all of them.
        label: what the objective is called, such as ``"Growth rate"``.
        title: in place of the usual one.
        ax: axes to draw on.

    Returns:
        The figure.

    >>> risk_curve(([0, 1, 2], [9.0, 4.0, 2.5])).get_suptitle()
    'Risk against budget'
    """
    (panel,) = style.panels(1, _SIZE, ax)
    entries: list = []
    shown, gaps = [], {}
    for k, (name, one) in enumerate(style.named(curve, "curve").items()):
        budgets, risks = _points(one)
        pen = style.pen(k) if name else {"color": style.BLUE}
        marker = "o" if len(budgets) <= 40 else ""
        known = np.where(np.isfinite(risks), risks, np.nan)
        (line,) = panel.plot(budgets, known, lw=2, marker=marker, markersize=4, **pen)
        entries += [(line, name)] if name else []
        shown.append(risks[np.isfinite(risks)])
        for mask, height, sign, meaning in (
            (np.isposinf(risks), 1, "^", "Infinite risk"),
            (np.isnan(risks), 0, "x", "No plan at this budget"),
        ):
            if mask.any():
                edge: dict = {"transform": panel.get_xaxis_transform(), "clip_on": False}
                panel.plot(budgets[mask], [height] * mask.sum(), sign, color=pen["color"], **edge)
                gaps[meaning] = Line2D([], [], marker=sign, ls="", color=style.INK)
    entries += [(key, meaning) for meaning, key in gaps.items()]
    if plan is not None:
        if not isinstance(plan, Plan) or np.ndim(plan.code) or not plan.ok:
            raise ValueError(f"plan must be one plan that allocate found, not {plan!r}.")
        (dot,) = panel.plot(plan.spent, plan.risk, "D", color=style.INK, mec="white", ms=8)
        entries.append((dot, f"The plan: {style.number(float(plan.risk))}"))
    logged = _span(panel, np.concatenate(shown))
    style.chart(panel, "Budget", label + " (log scale)" * logged)
    style.legend([panel], entries, ax is None)
    return style.finish([panel], title, f"{label} against budget", ax is None)


def control(trace: Any, *, title: str | None = None, ax: Any = None) -> Figure:
    """Draw risk under its bound, the number infected and the money spent, step by step.

    Args:
        trace: what `control` returned, or a dict of such results to compare.
        title: in place of the usual one.
        ax: three axes to draw on.

    Returns:
        The figure.

    >>> import jaxspread as js
    >>> net = js.Network([0, 0], [1, 2], beta=1.0, delta=0.5)
    >>> risk = js.StagedRisk(1, 1, step=0.1, stages=1, aggregate="total")
    >>> trace = js.control(net, risk, js.Resources(1e-3), [1, 0, 0], budget=0.5, steps=3)
    >>> control(trace).get_suptitle()
    'Predictive control'
    """
    traces = style.named(trace, "trace")
    if not all(hasattr(one, "bound") and hasattr(one, "observed_turn") for one in traces.values()):
        raise TypeError("trace must be what control returns, or a dict of such results.")
    axes = style.panels(3, (7.0, 2.2), ax, columns=1, margin=(0, 0.9))
    risk, infected, spent = axes
    entries: list = []
    bound: dict[str, Any] = {"linestyle": (0, (1, 1)), "linewidth": 1.6}
    turn: dict[str, Any] = {"marker": "o", "ls": "", "mec": "white", "ms": 8, "zorder": 4}
    estimate: dict[str, Any] = turn | {"marker": "D", "mfc": "none", "mec": None, "ms": 9}
    keys = {"Risk": Line2D([], [], color=style.INK, lw=2)}
    keys["Its bound"] = Line2D([], [], color=style.INK, **bound)
    for k, (name, one) in enumerate(traces.items()):
        steps, colour = np.arange(one.steps), style.pen(k)["color"] if name else style.BLUE
        width = (
            2 if len(traces) == 1 else 3.6 - 2.4 * k / (len(traces) - 1)
        )  # equal curves all show
        pen: dict[str, Any] = {"color": colour, "lw": width, "marker": "o" if one.steps < 3 else ""}
        (line,) = risk.plot(steps, one.risk, **pen)
        risk.plot(steps, one.bound, color=colour, **bound)
        infected.plot(steps, one.infected, **pen)
        spent.plot(steps, np.cumsum(one.spent), **pen)
        entries += [(line, name)] if name else []
        for step, look, meaning in (
            (one.observed_turn, turn, "Bound falls from here"),
            (one.estimated_turn, estimate, "Estimate of that step"),
        ):
            if step is not None and step < one.steps:
                risk.plot(step, one.bound[step], color=colour, **look)
                keys[meaning] = Line2D([], [], color=style.INK, **look)
    logged = _span(risk, np.concatenate([np.r_[t.risk, t.bound] for t in traces.values()]))
    names = "Risk" + " (log scale)" * logged, "Number infected", "Spent so far"
    for panel, name in zip(axes, names, strict=True):
        if panel is not risk:
            _from_zero(panel)
        style.chart(panel, "Step" if panel is spent or ax is not None else "", name)
        panel.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    style.legend(axes, entries + [(key, meaning) for meaning, key in keys.items()], ax is None)
    if ax is None:
        risk.figure.align_ylabels()
    return style.finish(axes, title, "Predictive control", ax is None)


def _points(curve: Any) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(curve, "budget") and hasattr(curve, "risk"):
        curve = curve.budget, curve.risk
    if not isinstance(curve, tuple | list | np.ndarray) or len(curve) != 2:
        raise TypeError("curve must be what risk_curve returns, or a pair of budgets and risks.")
    budgets, risks = as_floats("budgets", curve[0]), as_floats("risks", curve[1])
    if budgets.ndim != 1 or budgets.shape != risks.shape:
        raise ValueError(
            f"The budgets have shape {budgets.shape} and the risks {risks.shape}: "
            "give two flat lists of one length."
        )
    order = np.argsort(budgets, kind="stable")
    return budgets[order], risks[order]


def _span(panel: Axes, values: np.ndarray) -> bool:
    """Scale the y axis from 0, or by logarithms if the values span decades. Says which."""
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    if values.size and values.min() < 0:
        panel.axhline(0, color=style.GREY, linewidth=1)
    elif positive.size and positive.max() > 30 * np.quantile(positive, 0.25):
        panel.set_yscale("log")
        panel.set_ylim(max(positive.min(), 1e-9 * positive.max()) / 1.5, 1.5 * positive.max())
        return True
    else:
        _from_zero(panel)
    return False


def _from_zero(panel: Axes) -> None:
    """Start the y axis at 0, with room above a curve that is nearly level."""
    top = panel.dataLim.y1
    panel.set_ylim(0, 1.05 * top if 0 < top < np.inf else 1)
