"""The choices that define a calibration, checked once and kept as plain data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxspread._checks import as_floats, checked, one_of, per_item, scalar, whole
from jaxspread.dynamics.compartments import Compartments, as_compartments
from jaxspread.learning.observations import Observations
from jaxspread.network import Network
from jaxspread.network.labels import arranged, per_edge, per_node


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

    def covariates(self, steps: np.ndarray, rows: int, known: int | None = None) -> np.ndarray:
        """The terms of the exponent. The trend is centred, and stops at the last `known` row."""
        columns = [np.minimum(steps, (known or rows) - 1) - (rows - 1) / 2] if self.trend else []
        if self.period is not None:
            for harmonic in range(1, self.harmonics + 1):
                angle = 2 * np.pi * harmonic * steps / self.period
                columns += [np.sin(angle), np.cos(angle)]
        return np.array(columns, float).reshape(-1, len(steps)).T


@dataclass(frozen=True, eq=False)
class Settings:
    """`calibrate`'s arguments in a regular form. None stands for what is not fitted or given.

    `start` is ``"none"`` if a starting pool was tried and is held at 0. `reporting` and `gain` are
    None if they are fitted. `regional` holds the standard deviations of the regional levels: of
    transmission, and then of the background if it has them. `leans` are found by the search too.
    """

    family: str
    model: str | Compartments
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
    start: str = "first_row"
    immune: np.ndarray | None = None
    generation: np.ndarray | None = None
    substeps: int = 1
    changes: tuple[int, ...] = ()
    season: float | None = None
    harmonics: int = 1
    covariates: tuple[np.ndarray, ...] = ()
    covariate_names: tuple[str, ...] = ()
    drift: bool = False
    shocks: bool = False
    weekday: bool = False
    regional: tuple[float, ...] = ()
    gain: float | None = 1.0
    clustering: bool = False
    damping: float = 0.0
    leans: tuple[float, ...] = ()

    @property
    def compartments(self) -> Compartments:
        return as_compartments(self.model, "A fit")

    @property
    def varying(self) -> bool:
        """Whether transmission has factors beyond those on the rates of the network."""
        timed = self.changes or self.season or self.covariates or self.drift or self.shocks
        return bool(timed or self.regional)

    @property
    def predictive(self) -> str:
        """The family of an entry given earlier rows. A common factor overdisperses any count."""
        return "negative_binomial" if self.drift or self.shocks else self.family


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


def groups_of(name: str, choice: Any, size: int, item: str, net: Network) -> np.ndarray:
    """Number the groups 0, 1, ... in the sorted order of the caller's indices or names."""
    if isinstance(choice, str):
        each = one_of(name, choice, (item, "network")) == item
        return np.arange(size) if each else np.zeros(size, int)
    index = np.asarray(arranged(name, choice, net, item))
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
    return groups_of("fit_delta", fit_delta, net.n, "node", net)


def prior_of(name: str, prior: Any, size: int, item: str, net: Network) -> np.ndarray | None:
    if prior is None:
        return None
    return np.array(_each(name, prior, size, item, net, open_low=True))


def _each(name: str, value: Any, size: int, item: str, net: Network, **options: Any) -> np.ndarray:
    """One value for each node, edge or parameter. Nodes and edges may be given by label."""
    if item != "parameter":
        return (per_node if item == "node" else per_edge)(name, value, net, **options)
    array = (
        checked(name, value, **options) if options.pop("check", True) else as_floats(name, value)
    )
    return per_item(name, array, size, item)


def bounds_of(
    name: str, bounds: Any, size: int, item: str, least: float, net: Network
) -> np.ndarray | None:
    """``(2, size)`` lower and upper limits. None leaves a side open."""
    if bounds is None:
        return None
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"{name} must be a pair (low, high); None leaves a side open.")
    low, high = (
        _each(name, default if side is None else side, size, item, net, check=False)
        for side, default in zip(bounds, (least, np.inf), strict=True)
    )
    bad = np.flatnonzero(~((least <= low) & (low <= high) & (low < np.inf)))
    if bad.size:
        raise ValueError(
            f"{name} for {item} {bad[0]} is ({low[bad[0]]:g}, {high[bad[0]]:g}), "
            f"but needs {least:g} <= low <= high."
        )
    return np.array([low, high])
