"""The options that give budgets and least shares by region, prevention and a cost curve."""

import numpy as np

import jaxspread as js
from jaxspread.cli.options import Given, flag
from jaxspread.cli.study import Study
from jaxspread.io.messages import nearest


def limits_of(study: Study, given: Given) -> list[js.Limit]:
    """A `Limit` for each ``--region-budget`` and ``--region-share``."""
    if "regions" not in given:
        return []
    if study.nodes is None:
        raise ValueError("--regions names a column of the nodes' table. Give one with --nodes.")
    region, found = np.array(study.nodes.text(given["regions"])), []
    for option in ("region_budget", "region_share"):
        for entry in given.get(option, ()):
            name, _, number = entry.rpartition("=")
            amount = Given({option: number}).numbers(option)
            if not name or isinstance(amount, list):
                raise ValueError(f"{flag(option)} takes NAME=NUMBER, as north=0.5; not {entry!r}.")
            if name not in region:
                raise ValueError(f"No node is in the region {name!r}.{nearest(name, region)}")
            bound = {"at_most": amount} if option == "region_budget" else {"at_least": amount}
            found.append(js.Limit(region=region == name, share=option == "region_share", **bound))
    return found


def prevention_of(study: Study, given: Given) -> js.Prevention | None:
    """What ``--outbreak-min`` and ``--prevention-price`` give."""
    names = given.pick("outbreak_min", "prevention_price")
    values = [study.column(given, name, study.nodes) for name in names]
    return js.Prevention(*values) if values else None


def curve_of(given: Given) -> js.PosynomialCost:
    """The cost that ``--cost-powers`` and ``--cost-weights`` give."""
    powers = np.atleast_1d(given.numbers("cost_powers"))
    weights = given.numbers("cost_weights") if "cost_weights" in given else np.ones(len(powers))
    return js.PosynomialCost(weights, powers)
