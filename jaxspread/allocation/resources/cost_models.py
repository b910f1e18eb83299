"""How the money that a site takes grows with the log reduction bought there."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jaxspread._checks import Floats, checked, namespace, one_of

# Newton's method starts above the root of a convex function, and has converged well before this.
_NEWTON_STEPS = 20
# The log reduction that closes a rate. It is finite, so that a strength of 0 still does nothing.
CLOSING = 1e100


@dataclass(frozen=True)
class CostModel:
    """A log reduction ``x`` costs ``price * cost(x)``. Methods take NumPy or JAX arrays.

    A subclass need only give `terms`: its cost is then ``sum(share * expm1(power * x))``, a
    posynomial in the rate (Han et al., section 3.2), and the price is that of the deepest cut.

    Attributes:
        terms: pairs of a share and a power, all above 0, with shares that add up to 1. Each is a
            term of the budget's row in the geometric program. With none, the row is linear.
        shares: whether a decision is the share of a site that is bought, and not a log reduction.
        whole: whether that share must be 0 or 1.
        cumulative: whether the cost is that of all that a site has been cut by, so that a later
            purchase goes on from the earlier ones. If not, each purchase is priced on its own.
    """

    terms: ClassVar[tuple[tuple[float, float], ...]]
    shares: ClassVar[bool] = False
    whole: ClassVar[bool] = False
    cumulative: ClassVar[bool] = False

    @property
    def linear(self) -> bool:
        return not self.terms

    def cut(self, held: Floats) -> Floats:
        """The log reduction from the amount in force at a site."""
        return held

    def cut_slope(self, held: Floats) -> Floats:
        """The derivative of `cut`."""
        return 1.0

    def cost(self, x: Floats) -> Floats:
        """The spending at a price of 1. It must be analytic, for complex-step derivatives."""
        return sum(share * namespace(x).expm1(power * x) for share, power in self.terms)

    def marginal(self, x: Floats) -> Floats:
        """The derivative of `cost`."""
        return sum(share * power * namespace(x).exp(power * x) for share, power in self.terms)

    def bought(self, money: Floats) -> Floats:
        """The inverse of `cost`."""
        return _root(self.terms, money)

    def best_response(self, gain: Floats) -> Floats:
        """The ``x`` of greatest ``gain * x - cost(x)``, for a `gain` above the first `marginal`."""
        first = sum(share * power for share, power in self.terms)
        return _root([(s * p / first, p) for s, p in self.terms], gain / first - 1)

    def unit(self, limit: Floats) -> tuple[Floats, Floats]:
        """The `cost` that a user's price pays for at a site with this `limit`, and its slope."""
        return namespace(limit).where(limit > 0, self.cost(limit), 1.0), self.marginal(limit)


class LogCost(CostModel):
    """Money buys log reduction. This is an l1 norm, so plans are sparse (Somers and Manchester)."""

    terms = ()

    def cost(self, x: Floats) -> Floats:
        return x

    def marginal(self, x: Floats) -> Floats:
        return 1.0

    def bought(self, money: Floats) -> Floats:
        return money

    def best_response(self, gain: Floats) -> Floats:
        return np.inf

    def unit(self, limit: Floats) -> tuple[Floats, Floats]:
        return 1.0, 0.0


class ReciprocalCost(CostModel):
    """Cost follows one over the rate (Preciado et al.)."""

    terms = ((1.0, 1.0),)
    cumulative = True


@dataclass(frozen=True, init=False, repr=False)
class PosynomialCost(CostModel):
    """A cost that is any posynomial in one over the rate, for ``Resources(model=)``.

    To divide a rate by ``f`` costs ``sum(weights * (f**powers - 1))``, scaled so that the deepest
    cut that the bounds allow costs the site's price (Han et al., "Data-driven network resource
    allocation for controlling spreading processes"). For recovery, ``f`` divides the distance to
    the ceiling. With stages, each stage's purchase is priced on its own.

    Args:
        weights, powers: one of each for every term, all above 0.

    >>> PosynomialCost([3, 1], [1, 2])
    PosynomialCost(weights=[0.75, 0.25], powers=[1.0, 2.0])
    """

    weights: tuple[float, ...]
    powers: tuple[float, ...]

    def __init__(self, weights: ArrayLike, powers: ArrayLike) -> None:
        shares = np.atleast_1d(checked("weights", weights, open_low=True))
        steep = np.atleast_1d(checked("powers", powers, open_low=True))
        if shares.ndim != 1 or shares.shape != steep.shape or not shares.size:
            raise ValueError("weights and powers must be flat lists with an entry for each term.")
        object.__setattr__(self, "weights", tuple((shares / shares.sum()).tolist()))
        object.__setattr__(self, "powers", tuple(steep.tolist()))

    @property
    def terms(self) -> tuple[tuple[float, float], ...]:  # type: ignore[override]
        return tuple(zip(self.weights, self.powers, strict=True))

    def __repr__(self) -> str:
        return f"PosynomialCost(weights={list(self.weights)}, powers={list(self.powers)})"


@dataclass(frozen=True)
class DoseCost(LogCost):
    """A share of a site costs that share of its price, and leaves ``1 - efficacy * share``.

    It is not convex in the log reduction, so no geometric program holds it. It is for the host.
    """

    efficacy: float = 1.0
    shares = True

    def cut(self, held: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.minimum(-np.log1p(-self.efficacy * np.minimum(held, 1.0)), CLOSING)

    def cut_slope(self, held: Floats) -> Floats:
        left = 1 - self.efficacy * np.minimum(held, 1.0)
        return np.divide(self.efficacy, left, np.zeros_like(left), where=left > 0)


class WholeCost(DoseCost):
    """A site is bought at its price, or not at all."""

    whole = True


COST_MODELS: dict[str, CostModel] = {
    "log": LogCost(),
    "reciprocal": ReciprocalCost(),
    "whole": WholeCost(),
    "doses": DoseCost(),
}


def cost_model(model: str | CostModel, efficacy: float = 1.0) -> CostModel:
    """The cost model that ``Resources(model=, efficacy=)`` names."""
    if not isinstance(model, CostModel):
        model = COST_MODELS[one_of("model", model, COST_MODELS)]
    if efficacy != 1:
        if not isinstance(model, DoseCost):
            raise ValueError(
                "efficacy has no effect on a cost model that buys any depth of cut. Use "
                "model='whole' or 'doses', or bound the cut by beta_min."
            )
        return replace(model, efficacy=efficacy)
    if model.terms and (np.min(model.terms) <= 0 or not np.isclose(np.sum(model.terms, 0)[0], 1)):
        raise ValueError(f"The terms of {model!r} must be above 0, with shares that add up to 1.")
    return model


def _root(terms: list[tuple[float, float]] | tuple, rise: Floats) -> Floats:
    """The ``x`` at which ``sum(share * expm1(power * x))`` is `rise`."""
    xp = namespace(rise)
    level = xp.log1p(rise)
    if len(terms) == 1:
        return level / terms[0][1]
    finite = xp.isfinite(level)
    aim = xp.where(finite, level, 0.0)
    x = aim / sum(share * power for share, power in terms)
    for share, power in terms:  # No one term may pass the level, which also prevents overflow.
        x = xp.minimum(x, (aim - np.log(share)) / power)
    for _ in range(_NEWTON_STEPS):
        total = sum(share * xp.expm1(power * x) for share, power in terms)
        slope = sum(share * power * xp.exp(power * x) for share, power in terms)
        x = x - (xp.log1p(total) - aim) * (1 + total) / slope
    return xp.where(finite, x, level)
