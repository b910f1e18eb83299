"""One page with every picture and table that the results allow."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxspread.allocation.plan import Plan, after_prevention
from jaxspread.io.atomic import write_bytes
from jaxspread.io.messages import count
from jaxspread.io.plans import check_plan, spending
from jaxspread.io.results import Where, network_of
from jaxspread.network.landscape import Landscape
from jaxspread.plot import benefits, charts, fits, maps, plans, style, tables
from jaxspread.plot.page import Page, PageTable
from jaxspread.plot.style import number
from jaxspread.risk import evaluate
from jaxspread.risk.objectives import GrowthRate, Objective, check_fits
from jaxspread.risk.objectives.expected_cost import ExpectedCost

if TYPE_CHECKING:
    from pandas import DataFrame


def report(
    path: str | Path,
    where: Where,
    *,
    objective: Objective | None = None,
    plan: Plan | None = None,
    runs: Any = None,
    curve: Any = None,
    fit: Any = None,
    trace: Any = None,
    comparison: "DataFrame | None" = None,
    title: str = "jaxspread report",
    notes: Iterable[str] = (),
    settings: Mapping[str, Any] | None = None,
    figures: Mapping[str, Figure] | None = None,
    time_unit: str | None = None,
) -> Path:
    """Write one HTML file that opens anywhere, offline, and return its path.

    An earlier file of that name stays whole until the new one is complete.

    Args:
        path: the file to write, ending in ``.html``.
        where: the network or landscape.
        objective, plan: give the headline figures, the plan's map and tables, and impact maps.
        runs, curve, trace: results of `simulate`, `risk_curve` and `control`, or dicts of them.
            The plan is drawn over the last of several `runs`.
        fit: the result of `calibrate`.
        comparison: the result of `compare`.
        title: that of the page.
        notes: sentences to show at the top.
        settings: names and values to list at the end.
        figures: pictures of your own, by caption.
        time_unit: such as ``"weeks"``.

    Returns:
        The path.

    >>> import jaxspread as js
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     report(Path(folder, "net.html"), js.Network([0], [1], 1.0, 0.5)).name
    'net.html'
    """
    if not isinstance(path, str | Path) or Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"Give the report's path first, ending in .html; got {path!r}.")
    net, page = network_of(where), Page(title)
    if objective is not None:
        objective = check_fits(net, objective)
    goal = objective if isinstance(objective, ExpectedCost) else None
    notes = [notes] if isinstance(notes, str) else list(notes)
    if plan is not None:
        check_plan(net, plan)
        if not plan.ok:
            notes.insert(
                0, f"There is no plan: the problem's status is {plan.status}. {plan.message}"
            )
            plan = None
    page.paragraph(tables.describe(where, objective))
    simulated = plan is not None and plan.benefit is not None
    if plan is not None and simulated:
        page.cards(benefits.headlines(where, goal, plan))
    else:
        page.cards(_headlines(where, objective, plan))
    if plan is not None and plan.advice and not any(plan.advice[:40] in said for said in notes):
        notes.append(plan.advice)
    page.notes(notes)
    if plan is not None:
        _plan(page, where, objective, plan)
    if plan is not None and simulated:
        benefits.outcome(page, where, plan)
    if comparison is not None:
        label = _measure(objective) if goal is None else benefits.measure(where, goal)
        benefits.rules(page, comparison, comparison.attrs.get("measure", label))
    if objective is not None and goal is None:
        page.section("Impact")
        caption = (
            "An outbreak that starts at a darker place does more harm, wherever the harm falls. "
            "This is the linear model's bound: it is loose once much of the network is infected."
        )
        page.figure(maps.impact(where, objective, plan), caption)
    if runs is not None:
        _simulation(page, where, style.named(runs, "runs"), plan, time_unit)
    if curve is not None:
        page.section("Budget")
        marked = plan if plan is not None and np.ndim(plan.edge_spend) == 1 else None
        caption = "The best that each budget buys. Where it is flat, more money buys nothing."
        page.figure(charts.risk_curve(curve, marked, label=_measure(objective)), caption)
    if fit is not None:
        _fit(page, fit)
    if trace is not None:
        page.section("Control")
        traces = style.named(trace, "trace")
        page.figure(charts.control(traces), "Each step measures the state, plans ahead and spends.")
        page.notes(one.message for one in traces.values() if one.message)
        page.table(tables.controls(traces))
    if figures:
        page.section("More pictures")
        for caption, figure in figures.items():
            page.figure(figure, caption)
    if settings:
        page.section("Settings")
        page.table(PageTable("", (), list(settings.items()), numbers=2))
    return write_bytes(path, page.html().encode("utf-8", "replace"))


def _measure(objective: Objective | None) -> str:
    return "Growth rate" if isinstance(objective, GrowthRate) else "Risk"


def _headlines(where: Where, objective: Objective | None, plan: Plan | None) -> list:
    name = _measure(objective)
    cards, before, after = [], math.nan, math.nan
    if objective is not None:
        with jax.enable_x64(True):
            before = float(evaluate(network_of(where), objective))
            if plan is not None:
                after = float(evaluate(plan.network, after_prevention(objective, plan)))
        cards.append((f"{name} with no plan", number(before), ""))
    if plan is None:
        return cards
    own = float(plan.risk)
    if objective is None:
        cards.append(("Objective with the plan", number(own), ""))
    else:
        fell = name == "Risk" and 0 < before < math.inf and after <= before
        remark = f"{min(1 - after / before, 0.999 if after else 1):.1%} lower" if fell else ""
        cards.append((f"{name} with the plan", number(after), remark))
        # A robust plan's own figure is over other rates, so it must not stand beside `before`.
        if plan.worst_network is not None:
            cards.append(("Worst case with the plan", number(own), "over the uncertain rates"))
        elif not math.isclose(own, after, rel_tol=1e-3, abs_tol=1e-6 * (name != "Risk")):
            cards.append(("What the plan minimised", number(own), "other rates or objective"))
    cards.append(("Spent", number(float(plan.spent)), f"on {count(plan.sites, 'site')}"))
    return cards


def _plan(page: Page, where: Where, objective: Objective | None, plan: Plan) -> None:
    page.section("Plan")
    gap = float(plan.gap)
    proof = f"It is proven to be within {100 * gap:.2g}% of the best possible"
    if gap < 1e-5:
        proof = "It is proven to be within 0.001% of the best possible"
    elif not gap < 1:
        proof = "Nothing is proven of how near it is to the best possible"
    found = "optimal" if plan.status == "optimal" else "valid, but not claimed to be the best"
    if plan.benefit is None:
        page.paragraph(f"This plan is {found}. {proof} (gap {gap:.1e}, by {plan.solver}).")
    else:
        page.paragraph("This is the best plan that the search found. A better one may exist.")
    net, caption = network_of(where), "Darker marks get more money."
    if spending(net, plan)[0][:, net.source == net.target].any():
        caption += " A self-loop is the spread within a node; its money colours that node."
    page.figure(plans.plan(where, plan, objective), caption)
    for table in (tables.stages(net, plan), *tables.sites(where, plan, objective)):
        page.table(table)
    if isinstance(where, Landscape) and where.network.labels is None and plan.sites:
        page.paragraph("A cell is named by its centre, in the map's coordinates.")


def _simulation(
    page: Page, where: Where, results: dict[str, Any], plan: Plan | None, time_unit: str | None
) -> None:
    page.section("Simulation")
    unit = "Cells burning" if isinstance(where, Landscape) else "Nodes infected"
    unit = unit if network_of(where).population is None else "People infected"
    bands = charts.outbreak(results, time_unit=time_unit, unit=unit)
    page.figure(bands, "Random runs of the full model. The band shows how much one run can differ.")
    page.table(tables.simulations(results))
    if plan is not None and plan.benefit is None and len(results) > 1:
        page.paragraph(
            "A plan for risk lowers discounted cost: it protects costly places in the early part "
            "of an outbreak, and may leave the final size much the same."
        )
    reach = maps.burn(where, results, plan if len(results) > 1 else None)
    page.figure(reach, "Darker places are hit harder.")


def _fit(page: Page, fit: Any) -> None:
    page.section("Fit")
    picture = fits.fit(fit)
    state = "converged" if fit.converged else "did NOT converge"
    page.paragraph(
        f"The rates were fitted to {fit.observations.rows:,} rows of {fit.observations.kind}. "
        f"The search {state}, at a log-likelihood of {fit.log_likelihood:,.2f}."
    )
    page.notes(fit.notes)
    caption = "Each row is predicted from those before it, with rates fitted to the whole record."
    page.figure(picture, caption)
    page.table(tables.estimates(fit))
