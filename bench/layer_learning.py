"""Held-out regret of the decision-focused learning example."""

import numpy as np

from bench.harness import Table
from examples.decision_focused import made_up, regrets


def run() -> list[Table]:
    found = regrets(made_up(), seeds=5, steps=20)
    method = (
        "`examples/decision_focused.py`: made-up rates on a 4 × 4 grid, which the log-linear model "
        "cannot match by design. Each seed splits 32 days in half. Regret is the per cent by which "
        "the plan's true risk exceeds the least, averaged over the held-out days."
    )
    columns = ["Trained on", *(f"Seed {seed}" for seed in range(5)), "Mean"]
    rows = [
        [kind, *(100 * v for v in (*values, np.mean(values)))] for kind, values in found.items()
    ]
    return [Table("Decision-focused learning", method, columns, rows)]
