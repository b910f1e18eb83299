"""What a plan for simulated outbreaks averts, and how it compares with the rules of thumb."""

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxspread.allocation.plan import Z_95, Plan
from jaxspread.io.messages import count
from jaxspread.io.results import Where, network_of
from jaxspread.network.landscape import Landscape
from jaxspread.plot import maps, style
from jaxspread.plot.page import Page, PageTable
from jaxspread.plot.style import number
from jaxspread.risk.objectives.expected_cost import ExpectedCost

if TYPE_CHECKING:
    from pandas import DataFrame


def comparison(
    table: "DataFrame", *, label: str = "Risk", title: str | None = None, ax: Axes | None = None
) -> Figure:
    """Draw a bar for each plan and rule of thumb, with its 95% interval.

    Args:
        table: what `compare` returned.
        label: what the objective is called, such as ``"Mean cases"``.
        title: in place of the usual one.
        ax: axes to draw on.

    Returns:
        The figure.

    >>> import jaxspread as js
    >>> net, risk = js.Network([0, 0], [1, 2], 1.0, 0.5), js.Risk([0, 9, 1], [1, 0, 0], 0.5)
    >>> comparison(js.compare(net, risk, js.Resources(1e-3), 1.0)).get_suptitle()
    'The plan beside the rules of thumb'
    """
    if not {"risk", "error"} <= set(getattr(table, "columns", ())):
        raise TypeError("table must be what compare returns.")
    (panel,) = style.panels(1, (7.0, 1.0 + 0.4 * len(table)), ax)
    names, risks = list(table.index), table["risk"].to_numpy()
    own = np.arange(len(names)) < (names.index("nothing") if "nothing" in names else 0)
    order, finite = np.argsort(risks, kind="stable"), np.where(np.isfinite(risks), risks, 0.0)
    colours = [style.BLUE if own[k] else style.GREY for k in order]
    errors = Z_95 * table["error"].to_numpy()[order]
    bars = panel.barh(
        range(len(order)), finite[order], xerr=errors, color=colours, ecolor=style.INK
    )
    panel.bar_label(bars, [number(risks[k], 3) for k in order], padding=4)
    panel.invert_yaxis()
    panel.margins(x=0.12)
    style.chart(panel, label, "")
    panel.set_yticks(range(len(order)), [style.brief(str(names[k]), 32) for k in order])
    panel.grid(False, axis="y")
    return style.finish([panel], title, "The plan beside the rules of thumb", ax is None)


def measure(where: Where, goal: ExpectedCost) -> str:
    """What the objective counts, in a few words."""
    counts = goal.per == "case" and not goal.discount_rate
    counts = counts and bool((np.asarray(goal.node_values(network_of(where))[0]) == 1).all())
    what = _cases(where).lower() if counts else "cost"
    if goal.worst_share < 1:
        return f"{what.capitalize()} in the worst {number(100 * goal.worst_share)}% of runs"
    return f"Mean {what}"


def describe(where: Where, goal: ExpectedCost) -> str:
    start = "at one place, drawn by its weight" if goal.sources == "one" else "from a given state"
    end = "until they end" if goal.until == math.inf else f"up to time {number(goal.until)}"
    stages = f" Money is spent at {goal.stages:,} stages." * (goal.stages > 1)
    return (
        f"The objective is the {measure(where, goal).lower()}, over simulated outbreaks of the "
        f"model {goal.model.name.upper()}. They start {start}, and are followed {end}.{stages}"
    )


def headlines(where: Where, goal: ExpectedCost | None, plan: Plan) -> list[tuple[str, str, str]]:
    """The cards at the top of a report, for a plan that has a `benefit`."""
    benefit, cases = plan.benefit, _cases(where)
    assert benefit is not None
    averted = benefit.cases_without - benefit.cases
    saved = "Cells saved" if isinstance(where, Landscape) else "Cases averted"
    cards = [
        (f"{cases} with no plan", number(benefit.cases_without, 3), "mean over the runs"),
        (f"{cases} with the plan", number(benefit.cases, 3), "on the same runs"),
        (saved, number(averted, 3), _between(averted, benefit.cases_averted_error)),
    ]
    if benefit.risk_without != benefit.cases_without:
        name = "Objective" if goal is None else measure(where, goal)
        fall = f"from {number(benefit.risk_without, 3)}; the fall has a "
        cards.append(
            (
                name,
                number(float(plan.risk), 3),
                fall + _between(benefit.averted, benefit.averted_error),
            )
        )
    sites = count(int(plan.sites), "site")
    if plan.doses is not None:
        return [
            *cards,
            ("Doses", f"{plan.doses.sum():,}", f"to {sites}, for {number(float(plan.spent))}"),
        ]
    return [*cards, ("Spent", number(float(plan.spent)), f"on {sites}")]


def outcome(page: Page, where: Where, plan: Plan) -> None:
    """The section on where outbreaks go, with the plan and without."""
    benefit, people = plan.benefit, network_of(where).population
    assert benefit is not None
    page.section("Outcome")
    page.paragraph(
        f"The same {benefit.runs:,} outbreaks were simulated with the plan and without. They are "
        "of the kind that the plan was made for, and the search saw none of them. Intervals are "
        "for the mean: one outbreak may be far smaller or larger."
    )
    layers = {"No plan": benefit.reached_without, "With plan": benefit.reached}
    label, title = "Share of runs", "Probability of infection"
    if people is not None:
        layers = {name: share * people for name, share in layers.items()}
        label, title = "Mean number of people", "People infected"
    elif isinstance(where, Landscape):
        title = "Burn probability"
    figure = maps.nodes(where, layers, label, log=False, plan=plan, title=title)
    page.figure(figure, "Darker places are hit harder.")


def rules(page: Page, table: "DataFrame", label: str) -> None:
    """The section that sets the plan beside the rules of thumb."""
    page.section("Rules of thumb")
    runs = table.attrs.get("runs", 0)
    caption = "Each rule has the same budget and limits"
    caption += f", and meets the same {runs:,} outbreaks." if runs else "."
    page.figure(comparison(table, label=label), caption)
    rows = [
        (
            name,
            number(row.risk, 3) + (f" ± {number(row.error, 2)}" if row.error else ""),
            number(row.difference, 3),
            f"{number(row.low, 3)} to {number(row.high, 3)}" if row.low < row.high else "",
            number(row.spent),
            f"{row.sites:,.0f}",
        )
        for name, row in table.iterrows()
    ]
    level = f"{100 * table.attrs.get('level', 0.95):g}% interval"
    head = "", label, f"More than {table.index[0]}", level, "Spent", "Sites"
    page.table(PageTable("Where an interval lies above 0, the plan is the better", head, rows))


def _cases(where: Where) -> str:
    return "Cells burned" if isinstance(where, Landscape) else "Cases"


def _between(mean: float, error: float) -> str:
    return f"95% interval {number(mean - Z_95 * error, 3)} to {number(mean + Z_95 * error, 3)}"
