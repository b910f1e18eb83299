"""The choices that define a calibration, checked once and kept as plain data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxspread._checks import as_floats, checked, one_of, per_item, scalar, whole
from jaxspread.learning.observations import Observations
from jaxspread.network import Network


@dataclass(frozen=True)
class Background:
    """Infection from outside the network, to be fitted with the rates.

    In step ``t`` it brings node ``i`` about ``N_i/ΣN · a · exp(b t + γ sin ωt + η cos ωt)`` cases.

    Args:
        period: the length of a season in rows (52 for weekly data), or None for no season.
        trend: whether to fit ``b``.
        harmonics: how many sine and cosine pairs shape the season.
        per: ``"network"`` for one level ``a``, or ``"node"`` for one each.
    """

    period: float | None = None
    trend: bool = False
    harmonics: int = 1
    per: str = "network"

    def __post_init__(self) -> None:
        one_of("per", self.per, ("network", "node"))
        object.__setattr__(self, "harmonics", whole("harmonics", self.harmonics, 1))
        object.__setattr__(self, "trend", bool(self.trend))
        if self.period is None:
            if self.harmonics > 1:
                raise ValueError("harmonics shape a season: give its period too.")
            return
        period = float(scalar("period", self.period, 2.0 * self.harmonics, open_low=True))
        object.__setattr__(self, "period", period)

    def covariates(self, steps: np.ndarray, rows: int) -> np.ndarray:
        """The terms of the exponent. The trend is centred on the record and stops at its end."""
        columns = [np.minimum(steps, rows - 1) - (rows - 1) / 2] if self.trend else []
        if self.period is not None:
            for harmonic in range(1, self.harmonics + 1):
                angle = 2 * np.pi * harmonic * steps / self.period
                columns += [np.sin(angle), np.cos(angle)]
        return np.array(columns, float).reshape(-1, len(steps)).T


@dataclass(frozen=True, eq=False)
class Settings:
    """`calibrate`'s arguments in a regular form. None stands for what is not fitted or given."""

    family: str
    model: str
    reporting: float | None
    background: Background | None
    beta_groups: np.ndarray | None
    delta_groups: np.ndarray | None
    prior: np.ndarray | None
    delta_prior: np.ndarray | None
    bounds: np.ndarray | None
    delta_bounds: np.ndarray | None
    max_steps: int
    rates: Callable[..., Any] | None = field(default=None, metadata={"saved": False})
    params: Any = field(default=None, metadata={"saved": False})
    features: Any = field(default=None, metadata={"saved": False})


def family_of(obs: Observations, family: str | None) -> str:
    if obs.kind == "counts":
        return one_of("family", family or "negative_binomial", ("negative_binomial", "poisson"))
    if family is not None:
        raise ValueError(f"family applies to counts, not to {obs.kind}: leave it out.")
    return "normal" if obs.kind == "prevalence" else "bernoulli"


def reporting_of(obs: Observations, reporting: Any) -> float | None:
    if isinstance(reporting, str):
        one_of("reporting, unless it is a fraction,", reporting, ["fit"])
        fraction = None
    else:
        fraction = float(scalar("reporting", reporting, 0.0, 1.0, open_low=True))
    if fraction != 1 and obs.kind != "counts":
        raise ValueError(f"reporting applies to counts, not to {obs.kind}: leave it out.")
    return fraction


def groups_of(name: str, choice: Any, size: int, item: str) -> np.ndarray:
    """Number the groups 0, 1, ... in the sorted order of the caller's indices or names."""
    if isinstance(choice, str):
        each = one_of(name, choice, (item, "network")) == item
        return np.arange(size) if each else np.zeros(size, int)
    index = np.asarray(choice)
    fractional = index.dtype.kind == "f" and not np.array_equal(index, np.round(index))
    if index.shape != (size,) or fractional:
        raise ValueError(
            f"{name} must be {item!r}, 'network' or a whole-number group index for each of the "
            f"{size} {item}s; it has shape {index.shape} and type {index.dtype}."
        )
    return np.unique(index, return_inverse=True)[1]


def delta_groups_of(net: Network, fit_delta: Any, per_edge: bool) -> np.ndarray | None:
    if isinstance(fit_delta, bool | np.bool_):
        if not fit_delta:
            return None
        fit_delta = "node" if per_edge else "network"
    return groups_of("fit_delta", fit_delta, net.n, "node")


def prior_of(name: str, prior: Any, size: int, item: str) -> np.ndarray | None:
    if prior is None:
        return None
    return np.array(per_item(name, checked(name, prior, open_low=True), size, item))


def bounds_of(name: str, bounds: Any, size: int, item: str, least: float) -> np.ndarray | None:
    """``(2, size)`` lower and upper limits. None leaves a side open."""
    if bounds is None:
        return None
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"{name} must be a pair (low, high); None leaves a side open.")
    low, high = (
        per_item(name, as_floats(name, default if side is None else side), size, item)
        for side, default in zip(bounds, (least, np.inf), strict=True)
    )
    bad = np.flatnonzero(~((least <= low) & (low <= high) & (low < np.inf)))
    if bad.size:
        raise ValueError(
            f"{name} for {item} {bad[0]} is ({low[bad[0]]:g}, {high[bad[0]]:g}), "
            f"but needs {least:g} <= low <= high."
        )
    return np.array([low, high])
