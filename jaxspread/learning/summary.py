"""A fit as text."""

import textwrap

import numpy as np

from jaxspread.learning.posterior import Estimate

# More parameters of one kind than this share a line.
_LISTED = 7
# The state at the first row, which summaries leave out.
NUISANCES = ("initial", "earlier", "earlier_tilt")


def summary(title: str, estimates: dict[str, Estimate], notes: tuple[str, ...]) -> str:
    rows = [("parameter", "estimate", "error", "95% interval")]
    for name, estimate in estimates.items():
        if name not in NUISANCES:
            rows += _rows(name, estimate)
    widths = [max(len(row[column]) for row in rows) for column in range(4)]
    table = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    text = [textwrap.fill(note, 98, initial_indent="- ", subsequent_indent="  ") for note in notes]
    return "\n".join([title, *table, *text])


def _rows(name: str, estimate: Estimate) -> list[tuple[str, str, str, str]]:
    size, known = len(estimate.value), estimate.identified
    if size > _LISTED:
        values, errors = estimate.value[known], estimate.error[known]
        span = f"{values.min():.3g} to {values.max():.3g}" if known.any() else "unidentified"
        error = f"median {np.median(errors):.2g}" if known.any() else ""
        return [(f"{name} × {size:,}", span, error, f"{known.sum():,} identified")]
    return [
        (
            f"{name}[{k}]" if size > 1 else name,
            f"{value:.4g}" if identified else "unidentified",
            f"{error:.2g}",
            f"{low:.4g} to {high:.4g}",
        )
        for k, (value, error, low, high, identified) in enumerate(zip(*estimate, strict=True))
    ]
