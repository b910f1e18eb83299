"""Every option, once, for the command line and for scenario files."""

from pathlib import Path
from typing import Any, NamedTuple


class Option(NamedTuple):
    """`kind` is a type, or the words to choose from. `many` options may be repeated."""

    kind: Any
    help: str
    many: bool = False


_PRICE = "A number, one per stage (1,2,2) or a column. Default: the column 'price', or 1."
_MODEL = Option(
    ("sis", "sir"), "Whether a node can be infected again. Default: sir on a landscape."
)
_START = {
    "initial": Option(str, "Probability of infection at time 0: a number or a node column."),
    "seed": Option(int, "The same seed gives the same runs."),
    "model": _MODEL,
}

GROUPS: dict[str, dict[str, Option]] = {
    "network": {
        "nodes": Option(Path, "Node table: node, delta, cost, outbreak, population, x, y."),
        "beta": Option(str, "Spreading rate for edges that lack one, or a column's name."),
        "delta": Option(str, "Recovery rate for nodes that lack one, a column's name, or a grid."),
        "undirected": Option(bool, "Edges spread both ways."),
        "scale": Option(float, "Multiply every spreading rate by this."),
        "link": Option(float, "Keep only entries with this value, as 1 among hop counts."),
        "sources": Option(("rows", "columns"), "The axis of a matrix that spread comes from."),
        "layout": Option(("edges", "matrix", "grid", "contacts"), "What the input holds."),
        "drop_isolated": Option(bool, "Leave out nodes that have no edge."),
        "interval": Option(
            float, "How long a snapshot or a wind lasts; for contacts, in file time."
        ),
        "periodic": Option(bool, "The snapshots repeat. Otherwise the last one persists."),
        "average": Option(bool, "Use the mean of the snapshots."),
        "duration": Option(float, "How long a contact lasts, in the file's time."),
        "time_unit": Option(float, "The rates' unit in the contact file's time: 86400 for days."),
    },
    "landscape": {
        "fuel_factors": Option(str, "A table code,factor, an FBP lookup table, or 1=1.4,2=1."),
        "elevation": Option(Path, "A grid of heights."),
        "wind_ms": Option(str, "Wind speed in m/s: a number, one per stage, or a weather column."),
        "wind_kmh": Option(str, "The same in km/h."),
        "wind_from": Option(str, "Where it blows from: degrees (45), a point (NE), or a column."),
        "weather": Option(Path, "A table of wind speed and direction over time."),
        "base_rate": Option(float, "Spreading rate in fuel of factor 1. Default: 0.5."),
        "cell_size": Option(float, "Side of a cell, in the unit of the heights."),
        "slope_unit": Option(("degrees", "radians"), "Unit of the angle in the slope factor."),
        "crs": Option(str, "Coordinate system, as EPSG:3400, if no file gives it."),
    },
    "tables": {
        "columns": Option(str, "Choose a column: source=From, or beta=3.", many=True),
        "header": Option(("yes", "no"), "Whether the input's first row holds names."),
        "separator": Option(str, "Between cells: one character, 'tab' or 'space'."),
        "decimal": Option((".", ","), "The decimal mark."),
        "encoding": Option(str, "Such as cp1250, for text that is not UTF-8."),
        "dates": Option(("dmy", "mdy", "ymd"), "The order of day, month and year."),
    },
    "objective": {
        "cost": Option(str, "Cost of an infected node: a number, a column or a grid."),
        "outbreak": Option(str, "Probability that it starts at a node: a number, column or grid."),
        "start_at": Option(str, "The outbreak starts at this node, or cell ROW,COLUMN.", many=True),
        "aggregate": Option(("max", "total"), "Worst or summed risk over nodes. Default: max."),
        "discount_rate": Option(float, "Per unit time. Default: one that gives a finite risk."),
        "growth_rate": Option(bool, "Use the growth rate in place of risk."),
        "stages": Option(int, "How many times money is spent; for control, the horizon."),
        "step": Option(float, "Length of a time step. Default: one that is short enough."),
        "steps_per_stage": Option(int, "Default: 1, or as many as a snapshot lasts."),
        "discount": Option(float, "Factor on cost per step, in place of a discount rate."),
        "no_tail": Option(bool, "Count no cost after the last stage."),
    },
    "resources": {
        "beta_min": Option(str, "Least that a spreading rate can be cut to: a number or column."),
        "delta_max": Option(str, "Most that recovery can be raised to: a number or column."),
        "delta_ceiling": Option(float, "Recovery at infinite cost. Default: 1, or 2 x delta-max."),
        "edge_price": Option(str, _PRICE),
        "node_price": Option(str, _PRICE),
        "cost_model": Option(("log", "reciprocal"), "How cost grows with a cut. Default: log."),
        "tie": Option(str, "Buy groups: vaccination, cells, routes, or a table of your own."),
        "effect": Option(str, "Share still in force 0, 1, ... stages later, as 1,1,0."),
        "solver": Option(
            ("interior-point", "first-order", "clarabel", "ecos", "scs", "mosek"),
            "Default: by the size and shape of the network.",
        ),
        "tol": Option(float, "The relative gap that the solver must prove."),
    },
    "risk": {},
    "allocate": {
        "budget": Option(str, "Most to spend at each stage: a number, or one per stage."),
        "total_budget": Option(float, "Most to spend over all stages."),
        "risk_cap": Option(float, "Spend the least that brings the objective to this."),
        "sparsify": Option(bool, "Look for a plan with few sites."),
        "max_sites": Option(int, "Look for a good plan with at most this many sites."),
        "robust": Option(
            ("intervals", "worst", "mean"), "Plan against a fit's intervals or draws."
        ),
        "level": Option(float, "Probability of each interval. Default: 0.95."),
        "spread": Option(float, "Each rate may be off by this share, as 0.5."),
        "record": Option(Path, "Prevalence data that narrow --spread to a coherent set."),
        "noise": Option(float, "Bound on the record's relative error."),
        "baseline": Option(("uniform", "degree", "eigenvector", "greedy"), "Spend by this rule."),
        "compare": Option(bool, "Also give the risk of each baseline at the same budget."),
        "curve": Option(str, "Also solve at these budgets, as 0,10,20."),
        "sensitivity": Option(bool, "Also give the marginal value of budget and the key rates."),
    },
    "simulate": {
        "runs": Option(int, "How many runs. With allocate, this asks for the check."),
        "until": Option(float, "When the runs end. Default: five recovery times at most."),
        "points": Option(int, "How many times to report. Default: 51."),
        "mean_field": Option(bool, "Also give the mean-field outcome."),
        **_START,
    },
    "planned": {"plan": Option(Path, "A saved plan, to compare with no plan.")},
    "calibrate": {
        "observations": Option(Path, "Time series by node: wide, long, or nodes as rows."),
        "kind": Option(("counts", "prevalence", "states"), "Default: told from the values."),
        "row_length": Option(float, "Time between rows in the unit of the rates. Default: 1."),
        "per": Option(str, "Who shares a rate: edge, network, border, or an edge column."),
        "recovery": Option(("fixed", "network", "node"), "Keep recovery, or fit it."),
        "background": Option(("none", "network", "node"), "Fit infection from outside."),
        "season": Option(float, "Rows in a season of the background, as 52."),
        "trend": Option(bool, "Fit a trend in the background."),
        "family": Option(("negative_binomial", "poisson"), "Distribution of counts."),
        "reporting": Option(str, "Share of cases that are counted, or 'fit'."),
        "prior": Option(float, "Standard deviation of each log rate about its guess."),
        "score_last": Option(int, "Score one-step forecasts of this many last rows."),
        "model": _MODEL,
    },
    "control": {
        "budget": Option(str, "Most to spend at each step: a number, or one per step."),
        "steps": Option(int, "How many times to measure and spend. Default: 100."),
        "stochastic": Option(bool, "Control one random outbreak, not the mean field."),
        **_START,
    },
}

INPUT = ("network", "landscape", "tables")
COMMANDS = {
    "risk": (*INPUT, "objective"),
    "allocate": ("allocate", "resources", *INPUT, "objective", "simulate"),
    "simulate": ("simulate", "planned", *INPUT, "objective"),
    "calibrate": ("calibrate", "network", "tables"),
    "control": ("control", "resources", *INPUT, "objective"),
}

# An option is refused without one of those that it needs, or with one that it excludes.
_NEEDS = {
    "level": ["robust"],
    "record": ["spread"],
    "noise": ["record"],
    "delta_ceiling": ["delta_max"],
    "wind_ms": ["wind_from", "weather"],
    "wind_kmh": ["wind_from", "weather"],
    "wind_from": ["wind_ms", "wind_kmh", "weather"],
    "slope_unit": ["elevation"],
}
_UNCERTAIN = ["robust", "spread"]
_SITES = ["sparsify", "max_sites"]
_EXCLUDES = {
    "growth_rate": ["aggregate", "discount", "stages", "steps_per_stage", "no_tail"],
    "discount": ["discount_rate"],
    "start_at": ["outbreak"],
    "robust": ["spread"],
    "average": ["periodic"],
    "baseline": ["risk_cap", "solver", "tol", "curve", "sensitivity", *_SITES, *_UNCERTAIN],
    "compare": ["risk_cap", *_UNCERTAIN],
    "curve": [*_SITES, *_UNCERTAIN],
    "sensitivity": [*_SITES, *_UNCERTAIN],
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


class Given(dict):
    """The options that the user set."""

    def pick(self, *names: str) -> dict[str, Any]:
        return {name: self[name] for name in names if name in self}

    def flags(self) -> dict[str, Any]:
        """The options as they are typed, without the input."""
        return {flag(name): value for name, value in self.items() if name != "input"}

    def refuse(self, names: Any, reason: str) -> None:
        for name in names:
            if name in self:
                raise ValueError(f"{flag(name)} has no effect {reason}. Leave it out.")

    def check(self) -> "Given":
        for name, needed in _NEEDS.items():
            if not self.pick(*needed):
                self.refuse([name], f"without {' or '.join(map(flag, needed))}")
        for name, excluded in _EXCLUDES.items():
            if name in self:
                self.refuse(excluded, f"with {flag(name)}")
        return self

    def value(self, name: str) -> Any:
        """An option as a number or a list of them, if it is written so; else as it is."""
        try:
            numbers = [float(part) for part in str(self[name]).split(",")]
        except (KeyError, ValueError):
            return self.get(name)
        return numbers if len(numbers) > 1 else numbers[0]

    def numbers(self, name: str) -> Any:
        if isinstance(value := self.value(name), str):
            raise ValueError(f"{flag(name)} takes a number, or several as 1,2.5,4; not {value!r}.")
        return value
