"""A season of fires on a landscape: burn probability, hectares and loss."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxspread._checks import scalar, whole
from jaxspread.network.fire.layers import Floats
from jaxspread.network.landscape import Landscape

if TYPE_CHECKING:
    from jaxspread.dynamics.outbreaks.sampler import Sampler


class Fires(NamedTuple):
    """What a season of fires did.

    Attributes:
        probability: ``(n,)``, the share of the fires that reached each cell.
        hectares, loss: ``(runs,)``, the area that each fire burned, and the cost of those cells.
        hours: how long each fire lasted.
    """

    probability: Floats
    hectares: Floats
    loss: Floats
    hours: float

    def __repr__(self) -> str:
        return (
            f"Fires({len(self.loss):,} of {self.hours:g} hours: "
            f"{self.hectares.mean():.4g} ± {standard_error(self.hectares):.2g} ha)"
        )


def burn(land: Landscape, hours: float | None = None, *, runs: int = 10_000, key: int = 0) -> Fires:
    """Simulate fires, each from one ignition and one weather scenario drawn at random.

    This is the burn probability method of Burn-P3 and FlamMap (Finney 2005, "The challenge of
    quantitative risk analysis for wildland fire").

    Args:
        land: a landscape with a fire model other than the cellular one. Ignitions are drawn in
            proportion to its `outbreak`.
        hours: how long a fire lasts; by default `land.hours`.
        runs: how many fires.
        key: a seed. Under one key, a landscape before and after `Treatments` has the same
            ignitions and weather, so the fires can be compared pair by pair.

    Returns:
        Each cell's burn probability, and each fire's hectares and loss.

    >>> import warnings, jaxspread as js
    >>> warnings.simplefilter("ignore")  # notes on the defaults that are taken
    >>> land = js.build_landscape([[2, 2, 102, 2]], cell_size=100, fire_model="fbp")
    >>> burn(land, hours=24).probability.round(1).tolist()  # 102 is water
    [0.7, 0.7, 0.0, 0.3]
    """
    hours = duration(land, hours)
    found = sampler_of(land, hours, key).sample(
        whole("runs", runs, 1), closed=1.0 * ~land.at_stake, want=["reached"]
    )
    assert found.reached is not None and land.hectares is not None
    return Fires(found.reached, found.cases * land.hectares, found.cost, hours)


def duration(land: Landscape, hours: float | None) -> float:
    """How long a fire lasts, if the landscape has the weather for it."""
    if land.model is None:
        raise ValueError(
            "The cellular model has no hours or hectares. Set fire_model, or simulate."
        )
    if hours is None:
        if land.hours is None:
            raise ValueError("The weather is steady, so say how many hours a fire lasts.")
        return land.hours
    if land.cut_short and land.hours and hours > land.hours:
        raise ValueError(
            f"The landscape was read for fires of {land.hours:g} hours, and its later weather "
            f"was left out. Read it again for {hours:g}."
        )
    return float(scalar("hours", hours, open_low=True))


def sampler_of(land: Landscape, hours: float, key: int) -> "Sampler":
    from jaxspread.dynamics.outbreaks.sampler import Sampler

    assert land.model is not None and land.cost is not None and land.outbreak is not None
    unknown = np.zeros(land.network.n, bool)  # Not even a certain ignition lights a bare cell.
    sampler = Sampler(
        land.network, land.cost, land.outbreak, land.model, until=hours, known=unknown, key=key
    )
    if land.scenarios is None:
        return sampler
    return sampler.with_rates(land.scenarios, weights=land.weights)


def standard_error(values: Floats) -> float:
    """That of the mean; NaN for one value."""
    return float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else np.nan
