"""Options of the commands risk, allocate and control."""

from pathlib import Path

from jaxspread.cli.options.option import INPUT, Command, Option
from jaxspread.cli.options.simulation import START

_PRICE = "A number, one per stage (1,2,2) or a column. Default: the column 'price', or 1."
_UNCERTAIN = ["robust", "spread"]
_SITES = ["sparsify", "max_sites"]

GROUPS: dict[str, dict[str, Option]] = {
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
        "cost_model": Option(
            ("log", "reciprocal", "whole", "doses"),
            "Cuts of any depth, whole sites, or doses. Default: log.",
        ),
        "cost_powers": Option(str, "A cost curve: the powers of 1 / rate in it, as 0.5,2."),
        "cost_weights": Option(str, "The weight of each of those powers. Default: all equal."),
        "efficacy": Option(
            float, "Share of its spread that a whole site or dose stops. Default: 1."
        ),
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
        "objective": Option(
            ("risk", "expected"),
            "A certified bound, or the cost of simulated outbreaks. Default: risk; expected for "
            "whole sites and doses.",
        ),
        "budget": Option(str, "Most to spend at each stage: a number, or one per stage."),
        "total_budget": Option(float, "Most to spend over all stages."),
        "risk_cap": Option(float, "Spend the least that brings the objective to this."),
        "sparsify": Option(bool, "Look for a plan with few sites."),
        "max_sites": Option(int, "Look for a good plan with at most this many sites."),
        "regions": Option(str, "The column of the nodes' table that names each node's region."),
        "region_budget": Option(str, "Most to spend in a region, as north=5.", many=True),
        "region_share": Option(str, "Least share of all spending, as north=0.2.", many=True),
        "outbreak_min": Option(
            str, "Least that prevention can bring an outbreak's probability to: a number or column."
        ),
        "prevention_price": Option(str, "Of a unit of prevention: a number or column. Default: 1."),
        "robust": Option(
            ("intervals", "worst", "mean"), "Plan against a fit's intervals or draws."
        ),
        "level": Option(float, "Probability of each interval. Default: 0.95."),
        "spread": Option(float, "Each rate may be off by this share, as 0.5."),
        "record": Option(Path, "Prevalence data that narrow --spread to a coherent set."),
        "noise": Option(float, "Bound on the record's relative error."),
        "baseline": Option(("uniform", "degree", "eigenvector", "greedy"), "Spend by this rule."),
        "compare": Option(bool, "Also give the rules of thumb, within the same limits."),
        "curve": Option(str, "Also solve at these budgets, as 0,10,20."),
        "sensitivity": Option(bool, "Also give the marginal value of budget and the key rates."),
        "time_limit": Option(float, "Stop after this many seconds, with the best plan so far."),
        "effort": Option(float, "Expected: a factor on the length of the search. Default: 1."),
        "per": Option(("case", "time"), "Expected: what the cost is for. Default: case."),
        "worst_share": Option(float, "Expected: plan for this share of the runs, the costliest."),
        "stage_length": Option(float, "Expected: the time between stages. Default: a snapshot."),
    },
    "control": {
        "budget": Option(str, "Most to spend at each step: a number, or one per step."),
        "steps": Option(int, "How many times to measure and spend. Default: 100."),
        "stochastic": Option(bool, "Control one random outbreak, not the mean field."),
        "sparsify": Option(bool, "Look for few sites at each step."),
        "max_sites": Option(int, "Spend on at most this many sites at each step."),
        "spread": Option(float, "Each rate may be off by this share, as 0.5."),
        **START,
    },
}
COMMANDS: dict[str, Command] = {
    "risk": Command(
        "Say how much harm an outbreak can do, and where it is worst.", (*INPUT, "objective")
    ),
    "allocate": Command(
        "Find the best use of a budget, or the least that meets a risk cap.",
        ("allocate", "resources", "treatments", *INPUT, "objective", "simulate"),
    ),
    "control": Command(
        "Measure, plan and spend again at every step of an outbreak.",
        ("control", "resources", *INPUT, "objective"),
    ),
}
NEEDS: dict[str, list[str]] = {
    "cost_weights": ["cost_powers"],
    "regions": ["region_budget", "region_share"],
    "region_budget": ["regions"],
    "region_share": ["regions"],
    "prevention_price": ["outbreak_min"],
    "level": ["robust"],
    "record": ["spread"],
    "noise": ["record"],
    "delta_ceiling": ["delta_max"],
}
EXCLUDES: dict[str, list[str]] = {
    "growth_rate": ["aggregate", "discount", "stages", "steps_per_stage", "no_tail"],
    "discount": ["discount_rate"],
    "cost_powers": ["cost_model"],
    "regions": ["baseline", "compare", "curve", "sensitivity"],
    "outbreak_min": ["baseline", "compare", "curve", "sensitivity", "regions", "growth_rate"],
    "start_at": ["outbreak"],
    "robust": ["spread"],
    "baseline": [
        "risk_cap",
        "solver",
        "tol",
        "curve",
        "sensitivity",
        "sparsify",
        "time_limit",
        *_UNCERTAIN,
    ],
    "compare": ["risk_cap"],
    "curve": [*_SITES, *_UNCERTAIN],
    "sensitivity": [*_SITES, *_UNCERTAIN],
}
