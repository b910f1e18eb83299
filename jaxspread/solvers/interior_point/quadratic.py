"""Small dense quadratic programmes, by Mehrotra's interior-point method."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs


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
    parts, matrix = [count, count + size], np.empty((size, size))
    diagonal = matrix.ravel()[:: size + 1]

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
        # The transposes are in LAPACK's order, so that nothing more is copied.
        matrix[:] = H
        dsyrk(1.0, A.T * np.sqrt(d[:count]), 1.0, matrix.T, lower=True, overwrite_c=True)
        diagonal[:] = diagonal * (1 + 1e-14) + d[count:-size] + d[-size:]
        factors, failed = dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        if failed:
            break
        aim = 0 * price
        for predicting in (True, False):
            right = -dual - transposed(aim / slack - price + d * primal)
            dz = dpotrs(factors, right, lower=True)[0]
            dslack = -primal - times(dz)
            dprice = aim / slack - price - d * dslack
            step = 1 / max(1.0, -(dslack / slack).min() / 0.995, -(dprice / price).min() / 0.995)
            if predicting:
                left = (price + step * dprice) @ (slack + step * dslack) / gap
                aim = left**2 * gap / len(slack) - step * dprice * dslack
        z, slack, price = z + step * dz, slack + step * dslack, price + step * dprice
    return Quadratic(z, *np.split(price, parts))
