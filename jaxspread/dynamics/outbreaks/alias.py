"""Tables from which a contact picks its edge in constant time."""

import numpy as np

from jaxspread.dynamics.outbreaks.compiled import kernel, signed


@kernel
def fill_tables(
    first: np.ndarray,
    rates: np.ndarray,
    weights: np.ndarray,
    total: np.ndarray,
    alias: np.ndarray,
    share: np.ndarray,
    stack: np.ndarray,
) -> None:
    """Each source's total rate, and Vose's (1991) alias table of its edges, in each row.

    A share below 1 is its own `keep`, so the tiniest rate keeps its relative precision.
    """
    for draw in range(rates.shape[0]):
        for row in range(rates.shape[1]):
            rate, table = rates[draw, row], alias[draw, row]
            for node in range(len(first) - 1):
                low, high = signed(first[node]), signed(first[node + 1])
                whole = 0.0
                for edge in range(low, high):
                    whole += rate[edge] * weights[edge]
                total[draw, row, node] = whole
                if whole == 0:
                    continue
                light, heavy = low, high  # Two stacks grow from the ends of the node's range.
                for edge in range(low, high):
                    share[edge] = rate[edge] * weights[edge] / whole * (high - low)
                    table[edge]["keep"], table[edge]["other"] = 1, edge
                    if share[edge] < 1:
                        stack[light], light = edge, light + 1
                    else:
                        stack[heavy - 1], heavy = edge, heavy - 1
                while light > low and heavy < high:
                    small, large = stack[light - 1], stack[heavy]
                    table[small]["keep"], table[small]["other"] = share[small], large
                    share[large] -= 1 - share[small]
                    if share[large] < 1:
                        stack[light - 1], heavy = large, heavy + 1
                    else:
                        light -= 1
