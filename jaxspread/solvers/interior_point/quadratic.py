"""Small dense quadratic programmes, by Mehrotra's interior-point method."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve


class Quadratic(NamedTuple):
    """A minimiser, with the multipliers of its rows and bounds."""

    z: np.ndarray
    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def solve_quadratic(
    H: np.ndarray,
    c: np.ndarray,
    A: np.ndarray,
    b: np.ndarray,
    lo: np.ndarray,
    hi: np.ndarray,
    tol: float,
) -> Quadratic:
    """Minimise ``z @ H @ z / 2 + c @ z`` with ``A @ z <= b`` and finite bounds ``lo < hi``.

    It stops where the objective is within about `tol`, or else where it can go no further.
    """
    count, size = A.shape
    parts, diagonal = [count, count + size], np.diag_indices(size)

    def times(z: np.ndarray) -> np.ndarray:
        return np.concatenate([A @ z, -z, z])

    def transposed(v: np.ndarray) -> np.ndarray:
        return v[:count] @ A - v[count : count + size] + v[count + size :]

    side, z = np.r_[b, -lo, hi], lo + 0.25 * (hi - lo)
    slack = side - times(z)
    slack[:count] = np.maximum(slack[:count], 0.3)
    price = 1 / (slack * len(slack) ** 0.5)
    for _ in range(60):
        dual, primal = H @ z + c + transposed(price), times(z) + slack - side
        gap = price @ slack
        if max(gap, np.abs(dual).max(), np.abs(primal).max()) < tol or gap < 1e-3 * tol:
            break
        d = price / slack
        matrix = H + (A.T * d[:count]) @ A
        matrix[diagonal] = matrix[diagonal] * (1 + 1e-14) + d[count:-size] + d[-size:]
        try:
            factors = cho_factor(matrix, lower=True, overwrite_a=True, check_finite=False)
        except LinAlgError:
            break
        aim = 0 * price
        for predicting in (True, False):
            right = -dual - transposed(aim / slack - price + d * primal)
            dz = cho_solve(factors, right, check_finite=False)
            dslack = -primal - times(dz)
            dprice = aim / slack - price - d * dslack
            step = 1 / max(1.0, -(dslack / slack).min() / 0.995, -(dprice / price).min() / 0.995)
            if predicting:
                left = (price + step * dprice) @ (slack + step * dslack) / gap
                aim = left**2 * gap / len(slack) - step * dprice * dslack
        z, slack, price = z + step * dz, slack + step * dslack, price + step * dprice
    return Quadratic(z, *np.split(price, parts))
