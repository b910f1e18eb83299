"""What `sparsify` and `max_sites` ask for, and how an answer is judged."""

from dataclasses import dataclass

from jaxspread._checks import scalar, whole
from jaxspread.allocation.plan import HEURISTIC, OPTIMAL
from jaxspread.allocation.solution import Found, Solution, relative_gap

_DEFAULT_SLACK = 0.01


@dataclass(frozen=True)
class Sparseness:
    """A request for few sites.

    Attributes:
        slack: the share of the least value that `sparsify` may give up under a budget.
        most: the most sites, if that is limited.
        capped: whether spending is minimised under a cap, and not the value.
        tol: the gap within which an answer is optimal all the same.
    """

    sparsify: bool
    slack: float
    most: int | None
    capped: bool
    tol: float

    @classmethod
    def of(
        cls, sparsify: bool | float, max_sites: int | None, capped: bool, tol: float
    ) -> "Sparseness":
        """From a user's arguments, which are checked."""
        if sparsify is not True and sparsify and capped:
            raise ValueError("A risk_cap leaves no risk to give up: pass sparsify=True.")
        slack = _DEFAULT_SLACK if sparsify is True else float(scalar("sparsify", sparsify or 0.0))
        most = None if max_sites is None else whole("max_sites", max_sites)
        return cls(bool(sparsify), slack, most, capped, tol)

    def allowed(self, best: Solution) -> float:
        """The most value under a budget."""
        return best.value * (1 + self.slack)

    def size(self, found: Solution) -> float:
        """What is minimised."""
        return float(found.space.spending(found.x).sum()) if self.capped else found.value

    def judged(self, found: Found, best: Solution) -> Found:
        """`found`, with its gap against `best`, which may use any number of sites."""
        gap = relative_gap(self.size(best) * (1 - best.gap), self.size(found))
        return found.with_(gap=gap, code=OPTIMAL if gap <= self.tol else HEURISTIC)

    def none_found(self, count: int) -> str:
        aim = "meets risk_cap" if self.capped else "makes the risk finite"
        fewest = f"; the fewest found is {count}" if count > (self.most or 0) else ""
        return (
            f"The search found no plan with at most {self.most} sites that {aim}{fewest}. "
            "Raise max_sites."
        )
