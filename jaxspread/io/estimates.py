"""A fit's parameters as rows of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxspread.io.results import own_labels
from jaxspread.learning.blocks import REGIONAL
from jaxspread.learning.calendar import date_of, names
from jaxspread.learning.summary import NUISANCES

_MOST = 24
_DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def estimate_rows(fit: Any, groups: Sequence[str] | None = None) -> list[dict]:
    """Name, value, error, 95% limits and whether it is identified, for each parameter.

    A factor on rates that are all alike is given as the rate itself. Of very many parameters of one
    kind, the least and the greatest are given. `groups` names the groups of edges.
    """
    rows = []
    for name, estimate in fit.estimates().items():
        if name in NUISANCES:
            continue
        size = len(estimate.value)
        which, base = _which(fit, name, size, groups), _bases(fit, name)
        name = name if base is None else name.removesuffix("_factor")
        base = np.ones(size) if base is None else base
        listed: Any = range(size)
        if size > _MOST:
            known = np.flatnonzero(estimate.identified | ~estimate.identified.any())
            listed = known[np.argsort((base * estimate.value)[known])[[0, -1]]]
            for k, word in zip(listed, ("least", "greatest"), strict=True):
                which[k] += f" ({word}; {estimate.identified.sum():,} of {size:,} identified)"
        for k in listed:
            row = {f: base[k] * getattr(estimate, f)[k] for f in ("value", "error", "low", "high")}
            title = (
                name if size == 1 and name not in ("change", "covariate") else f"{name} {which[k]}"
            )
            title += " (at its limit)" * bool(name.endswith("gain") and row["error"] == 0)
            rows.append({"name": title, **row, "identified": estimate.identified[k]})
    return rows


def _which(fit: Any, name: str, size: int, groups: Sequence[str] | None) -> list[str]:
    """What tells the parameters of one kind apart."""
    net, labels = fit.network, own_labels(fit.network)
    if name == "beta_factor":
        if groups:
            return list(groups)
        if np.array_equal(fit.settings.beta_groups, net.source != net.target):
            return ["within", "across"]
        if np.array_equal(fit.settings.beta_groups, np.arange(len(net.source))):
            return [
                f"{a} -> {b}" for a, b in zip(labels[net.source], labels[net.target], strict=True)
            ]
    if name == "change":
        return [f"at {names(fit.observations)[row]}" for row in fit.settings.changes]
    if name == "covariate":
        return list(fit.settings.covariate_names)
    if name == "weekday":
        dates = map(date_of, names(fit.observations, size)[:size])
        return [_DAYS[day.weekday()] if day else f"row {k}" for k, day in enumerate(dates)]
    if name in ("background_season", "season"):
        return [("sin", "cos")[k % 2] + f" {k // 2 + 1}" * (size > 2) for k in range(size)]
    by_node = name == "delta_factor" and np.array_equal(fit.settings.delta_groups, range(net.n))
    if by_node or (name in ("background_level", *REGIONAL) and size == net.n):
        return list(map(str, labels))
    return list(map(str, range(size)))


def _bases(fit: Any, name: str) -> np.ndarray | None:
    """The one rate that each factor multiplies, if there is one."""
    if name not in ("beta_factor", "delta_factor"):
        return None
    rate = name.removesuffix("_factor")
    group = getattr(fit.settings, f"{rate}_groups")
    rates = np.atleast_2d(np.broadcast_arrays(getattr(fit.guess, rate), group)[0])
    net, views = fit.guess, [rates]
    if rate == "beta" and net.population is not None:  # per case at the source
        views.append(rates * net.population[net.target] / net.population[net.source])
    for view in views:
        base = np.zeros(group.max() + 1)
        np.maximum.at(base, group, view.max(axis=0))
        if base.all() and (np.isclose(view, base[group], rtol=1e-9, atol=0) | (view == 0)).all():
            return base
    return None
