"""A value for each node, on a landscape or a graph."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxspread import risk
from jaxspread._checks import as_floats
from jaxspread.allocation.plan import Plan, outbreak_left
from jaxspread.dynamics.fires import Fires
from jaxspread.io.plans import at_nodes, spending
from jaxspread.io.results import Where, network_of
from jaxspread.network.labels import join, labelled
from jaxspread.network.landscape import Landscape
from jaxspread.plot import style
from jaxspread.plot.fires import burn_map
from jaxspread.plot.sheets import colour_bar, legend_key, panels_for, sheet_for
from jaxspread.plot.terrain import Terrain
from jaxspread.risk.objectives import GrowthRate, Objective, node_values

_INFINITE = "#3b0f70"
_MOST_COVERED = 2_000  # A plan on more cells, and on much of the map, would hide the values.


def nodes(
    where: Where,
    values: Any,
    label: str = "",
    *,
    log: bool | None = None,
    plan: Plan | None = None,
    title: str | None = None,
    ax: Any = None,
) -> Figure:
    """Colour each node by a value.

    Args:
        where: a landscape or a network.
        values: ``(n,)`` or by label; or a dict of those for one panel each, on one scale.
        label: what the values are, with their unit.
        log: whether the scale is logarithmic. By default, if most values would else look alike.
        plan: a plan to draw over the last panel.
        title: in place of the usual one.
        ax: axes to draw on, one for each panel.

    Returns:
        The figure.

    >>> import jaxspread as js
    >>> land = js.generate_landscape(6, 8)
    >>> nodes(land, land.outbreak, "Chance of ignition", title="Ignitions").get_suptitle()
    'Ignitions'
    """
    by_label = (
        isinstance(values, Mapping) and len(values) and all(map(np.isscalar, values.values()))
    )
    panels = {"": values} if by_label else style.named(values, "values")
    layers = {name: _in_order(part, where) for name, part in panels.items()}
    return _shaded(where, layers, label, log, plan, title, "", ax)


def _in_order(values: Any, where: Where) -> Any:
    """Values that have labels, in the order of the nodes. One that is left out stays blank."""
    return join(network_of(where), labelled("values", values, "node", missing=np.nan, check=False))


def impact(
    where: Where,
    objective: Objective,
    plan: Plan | None = None,
    *,
    weighted: bool = False,
    title: str | None = None,
    ax: Any = None,
) -> Figure:
    """Map the cost of an outbreak that starts at each node; with a plan, before and after it.

    Args:
        where: a landscape or a network.
        objective: what the cost is.
        plan: a plan, for a second panel.
        weighted: multiply by the outbreak probability, to show where the risk lies.
        title: in place of the usual one.
        ax: axes to draw on, one for each panel.

    Returns:
        The figure.

    >>> import jaxspread as js
    >>> land = js.generate_landscape(6, 8)
    >>> impact(land, js.Risk(land.cost, land.outbreak, 4.0), weighted=True).get_suptitle()
    'Risk from each place'
    """
    net = network_of(where)
    growth = isinstance(objective, GrowthRate)
    if weighted and growth:
        raise ValueError("A growth rate has no outbreak probabilities: leave out weighted.")
    networks = {"": net}
    if plan is not None:
        spending(net, plan)
        networks = {"No plan": net, "With plan": plan.network}
    layers = {name: np.array(risk.impact(n, objective), float) for name, n in networks.items()}
    default, label = "Impact of an outbreak that starts at each place", "Discounted cost"
    if isinstance(objective, GrowthRate):
        label = "Long-run size, relative to the largest in the panel"
    elif weighted:
        chance = node_values(net, objective)[1]
        layers = {name: np.where(chance > 0, p, 0) * chance for name, p in layers.items()}
        if plan is not None:
            layers["With plan"] *= outbreak_left(plan)
        default, label = "Risk from each place", "Outbreak probability × discounted cost"
    elif net.population is not None:
        layers = {name: p / net.population for name, p in layers.items()}
        label = "Discounted cost of one case"
    return _shaded(where, layers, label, None, plan, title, default, ax)


def burn(
    where: Where, runs: Any, plan: Plan | None = None, *, title: str | None = None, ax: Any = None
) -> Figure:
    """Map the probability that each node has been reached by the end of a simulation.

    SIS on populations does not record that, so the final number infected is shown.

    Args:
        where: a landscape or a network.
        runs: what `simulate` or `jaxspread.burn` returned, or a dict of such results for one panel
            each.
        plan: a plan to draw over the last panel.
        title: in place of the usual one.
        ax: axes to draw on, one for each panel.

    Returns:
        The figure.

    >>> import jaxspread as js
    >>> import warnings; warnings.simplefilter("ignore")  # notes on the defaults that are taken
    >>> from jaxspread.dynamics import fires
    >>> land = js.build_landscape([[2] * 9] * 6, cell_size=100, fire_model="fbp")
    >>> burn(land, fires.burn(land, hours=4)).get_suptitle()
    'Burn probability in one fire of 4 hours'
    """
    results = style.named(runs, "runs")
    if isinstance(where, Landscape) and all(isinstance(one, Fires) for one in results.values()):
        treated = None if plan is None else spending(where.network, plan)[1].sum(0) > 0
        return burn_map(where, results, treated, title, ax)
    if not all(hasattr(result, "ever") for result in results.values()):
        raise TypeError("runs must be what simulate returns, or a dict of such results.")
    ever = all(result.ever is not None for result in results.values())
    layers = {name: (r.ever if ever else r.probability)[-1] for name, r in results.items()}
    ends = {float(result.times[-1]) for result in results.values()}
    when = f"time {style.number(ends.pop())}" if len(ends) == 1 else "the end"
    fire = isinstance(where, Landscape)
    if isinstance(where, Landscape) and where.cost is not None:  # A lake does not burn.
        layers = {name: np.where(where.at_stake, share, 0) for name, share in layers.items()}
    if not ever:
        layers = {name: share * network_of(where).population for name, share in layers.items()}
        default, label = f"Infected at {when}", "Mean number of people"
    elif network_of(where).population is not None:
        default, label = f"Infected by {when}", "Mean share ever infected"
    else:
        if isinstance(where, Landscape) and where.model is not None:
            when = when.replace("time", "hour")
        default = f"{'Burn probability' if fire else 'Probability of infection'} by {when}"
        label = "Share of runs"
    return _shaded(where, layers, label, False, plan, title, default, ax, crop=True)


def _shaded(
    where: Where,
    layers: dict[str, Any],
    label: str,
    log: bool | None,
    plan: Plan | None,
    title: str | None,
    default: str,
    ax: Any,
    crop: bool = False,
) -> Figure:
    net, sheet = network_of(where), sheet_for(where)
    arrays = [as_floats("values", layer) for layer in layers.values()]
    if wrong := [array.shape for array in arrays if array.shape != (net.n,)]:
        raise ValueError(f"Got values of shape {wrong[0]}, but {net!r} needs one for each node.")
    values = np.where(sheet.mapped, arrays, np.nan)
    scale, below = _scale(values[np.isfinite(values)], log)
    money = None if plan is None else [part.sum(0) for part in spending(net, plan)]
    window = None
    if isinstance(sheet, Terrain):
        treated = money is not None and at_nodes(net, money[0]) + money[1] > 0
        if np.count_nonzero(treated) > max(net.n / 4, _MOST_COVERED):
            money = None
        if crop:
            reached = (values > 0).any(0)
            window = sheet.around(np.flatnonzero(reached | treated))
            window = window or sheet.around(np.flatnonzero(reached))
    axes = panels_for(sheet, len(values), ax, window)
    entries: list = []
    outline: list = []
    for panel, name, layer in zip(axes, layers, values, strict=True):
        sheet.frame(panel, window)
        sheet.paint(panel, np.clip(layer, scale.vmin, scale.vmax), scale, style.HEAT)
        if np.isposinf(layer).any():
            infinite = np.where(np.isposinf(layer), 1.0, np.nan)
            sheet.paint(panel, infinite, Normalize(0, 1), ListedColormap([_INFINITE]))
            entries = [(Patch(color=_INFINITE), "Infinite")]
        if crop and isinstance(where, Landscape) and where.cost is not None:
            outline = sheet.outline(panel, np.asarray(where.cost))
        sheet.label(panel, layer)
        style.heading(panel, name)
    if money is not None and (marks := sheet.marks(*money)).total:
        sheet.mark(axes[-1], marks, style.BLUE)
        entries.append((legend_key(sheet, marks, style.BLUE), "Where the plan spends"))
    if np.isfinite(values).any():
        colour_bar(axes, scale, style.HEAT, label, "min" if below else "neither")
    style.legend(axes, entries + outline, ax is None)
    default += " (part of the map)" * (window is not None)
    return style.finish(axes, title, default, ax is None)


def _scale(values: np.ndarray, log: bool | None) -> tuple[Any, bool]:
    """The colour scale of these finite values, and whether some lie below it."""
    positive, low = values[values > 0], values.min(initial=0)
    if log and (low < 0 or not positive.size):
        raise ValueError("A logarithmic scale needs values above 0 and none below: use log=False.")
    if log is None:
        log = low == 0 and positive.size > 0 and positive.max() > 15 * np.median(positive)
    if log:
        top = positive.max()
        bottom = min(max(np.quantile(positive, 0.01), 1e-6 * top), top / 10)
        return LogNorm(bottom, top), bool(values.min() < bottom)
    high = values.max(initial=0)
    if positive.size == values.size > 0 and high / 2 < positive.min() < high * (1 - 1e-4):
        low = positive.min()
    return Normalize(low, high if high > low else 1.0), False
