"""The fitted parameters and their normal approximation, as plain arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.special

from jaxspread._checks import scalar

# These are fitted as logarithms, and reported as the factors or sizes that they stand for.
_LOGARITHMS = {"change", "weekday", "regional", "regional_background", "shock_size"}
_LOGARITHMS |= {"drift_size", "drift_memory", "drift_smoothness"}


class Estimate(NamedTuple):
    """Parameters of one kind. Where the data cannot identify one, `value` is arbitrary."""

    value: np.ndarray
    error: np.ndarray
    low: np.ndarray
    high: np.ndarray
    identified: np.ndarray


@dataclass(frozen=True, eq=False)
class Posterior:
    """One entry per parameter; `names` and `sizes` divide them into kinds.

    Attributes:
        low, high: the limits. Equal limits fix a parameter.
        error: the standard error; infinite if neither data nor a prior say anything.
        logged: whether it is the logarithm that is taken to be normal.
        root_start, root_column, root_value: the rows of a sparse root of the covariance.
    """

    names: tuple[str, ...]
    sizes: tuple[int, ...]
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    error: np.ndarray
    logged: np.ndarray
    identified: np.ndarray
    root_start: np.ndarray
    root_column: np.ndarray
    root_value: np.ndarray

    @cached_property
    def where(self) -> dict[str, slice]:
        ends = np.cumsum(self.sizes)
        spans = zip(self.names, self.sizes, ends, strict=True)
        return {name: slice(end - size, end) for name, size, end in spans}

    @cached_property
    def root(self) -> sp.csr_array:
        shape = (len(self.value),) * 2
        return sp.csr_array((self.root_value, self.root_column, self.root_start), shape)

    def moved(self, change: np.ndarray) -> np.ndarray:
        """The parameters after a change on the scale of their errors, within their limits."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            scaled = self.value * np.exp(change / self.value)
        logged = self.logged & (self.value > 0)
        return np.clip(np.where(logged, scaled, self.value + change), self.low, self.high)

    def estimates(self, deviations: float) -> dict[str, Estimate]:
        # A rate's error grows with the rate, so its interval is even about its square root.
        rates = np.repeat([name.endswith("_factor") for name in self.names], self.sizes)
        skewed = rates & ~self.logged & (self.error > 0) & (self.error < np.inf)
        reach, skew = deviations * self.error, np.zeros(len(rates))
        skew[skewed] = reach[skewed] ** 2 / (4 * np.maximum(self.value, reach / 2)[skewed])
        low, high = self.moved(skew - reach), self.moved(skew + reach)
        columns = self.value, self.error, low, high, self.identified
        found = {name: Estimate(*(c[span] for c in columns)) for name, span in self.where.items()}
        for name in _LOGARITHMS & set(found):
            value, error = found[name][:2]
            if name == "weekday":  # Only the shares of the week count.
                root, shares = self.root[self.where[name]].toarray(), scipy.special.softmax(value)
                value = np.log(len(value) * shares)
                error = np.linalg.norm(root - shares @ root, axis=1)
            with np.errstate(over="ignore"):
                ends = np.exp(value - deviations * error), np.exp(value + deviations * error)
            found[name] = Estimate(np.exp(value), np.exp(value) * error, *ends, found[name][-1])
        return found

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        """``(count, parameters)`` draws. None moves in a direction that nothing is known of."""
        return self.from_noise(random.standard_normal((count, len(self.value))))

    def from_noise(self, noise: np.ndarray) -> np.ndarray:
        """The draws that rows of standard normal `noise` stand for."""
        change = (self.root @ noise.T).T
        span = self.where.get("beta_factor")
        if span is None or "drift_size" not in self.where:
            return self.moved(change)
        # A drift blurs the common level of the rates, and does so on the scale of logarithms.
        value, error = self.value[span], self.error[span]
        weight = np.divide(value, error**2, np.zeros_like(value), where=error > 0)
        level = change[:, span] @ weight / (value @ weight or 1.0)
        change[:, span] -= level[:, None] * value
        thetas = self.moved(change)
        thetas[:, span] *= np.exp(level)[:, None]
        return np.clip(thetas, self.low, self.high)


def checked_level(level: Any) -> float:
    level = float(scalar("level", level, 0.0, 1.0, open_low=True))
    if level == 1:
        raise ValueError("level must be below 1, such as 0.95.")
    return level


def deviations(level: Any, together: int = 1) -> float:
    """The half-width, in standard errors, at which `together` intervals all hold with `level`."""
    return float(-scipy.special.ndtri((1 - checked_level(level)) / (2 * max(together, 1))))
