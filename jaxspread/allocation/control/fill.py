"""Water-filling: the best purchases if each site's share of the risk fell on its own.

With ``u[k, s]`` in force at stage ``k`` and site ``s``, minimise ``sum(price * exp(z - u))`` where
``u`` never falls from stage to stage, lies between 0 and ``room``, and costs ``amounts[k]`` up to
stage ``k``. Given the log price of money at each stage, its *level*, each site is an isotonic
regression. Newton's method finds the levels.
"""

import numpy as np

# The share of an amount that may be missed, and the rounding of a level that adds to it.
ACCURACY, _ROUNDING = 1e-12, 1e-15
# Newton's system is damped by this share of the excess, since sites may join or leave.
_DAMPING = 1e-3


def fill(
    z: np.ndarray,
    price: np.ndarray,
    room: np.ndarray,
    amounts: np.ndarray,
    guess: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """``u`` and the levels, for rising `amounts` between 0 and ``price @ room``.

    Over several stages it can stop short of the optimum, so the caller must check what it gets.
    """
    if guess is not None and len(z) > 1:
        u, levels, done = _pooled(z, price, room, amounts, guess)
        if done:
            return u, levels
    starts = z.max(1) if guess is None else guess
    levels = np.array(
        [_level(*stage, price, room) for stage in zip(z, amounts, starts, strict=True)]
    )
    if len(z) == 1:
        return np.clip(z - levels[0], 0.0, room), levels
    return _pooled(z, price, room, amounts, levels)[:2]


def _level(z: np.ndarray, amount: float, t: float, price: np.ndarray, room: np.ndarray) -> float:
    """The ``t`` at which ``clip(z - t, 0, room)`` costs `amount`, starting from a guess."""
    low, high = (z - room).min(), z.max()
    for _ in range(200):
        u = np.minimum(np.maximum(z - t, 0.0), room)
        excess = price @ u - amount
        slope = price @ ((u > 0) & (u < room))
        if abs(excess) <= ACCURACY * amount + _ROUNDING * abs(t) * slope:
            break
        low, high = (max(low, t), high) if excess > 0 else (low, min(high, t))
        newton = t + excess / slope if slope else low
        t = newton if low < newton < high else (low + high) / 2
    return t


def _pooled(
    z: np.ndarray, price: np.ndarray, room: np.ndarray, amounts: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Climb the concave dual from `levels`. Also says whether the amounts were met."""
    shift = levels.max()
    worth, t = np.exp(np.clip(z - shift, -600, 600)), np.maximum(levels - shift, -500)
    u, excess, curvature = _respond(worth, price, room, amounts, t)
    for _ in range(40):
        money = np.exp(t)
        slopes = curvature * money
        if (np.abs(excess) <= ACCURACY * amounts + 10 * _ROUNDING * slopes.sum(1)).all():
            return u, t + shift, True
        damping = (
            _DAMPING * np.abs(excess) + ACCURACY * slopes.diagonal() + 10 * _ROUNDING * amounts
        )
        step = np.linalg.solve(slopes + np.diag(damping), excess)
        step /= max(np.abs(step).max() / 4, 1.0)
        climb = (excess * money) @ step
        for _ in range(30):
            tried = np.clip(t + step, -500, 500)
            u, excess, curvature = _respond(worth, price, room, amounts, tried)
            if (excess * np.exp(tried)) @ step >= -0.5 * abs(climb):
                break
            step, climb = step / 2, climb / 2
        t = tried
    return u, t + shift, False


def _respond(
    worth: np.ndarray, price: np.ndarray, room: np.ndarray, amounts: np.ndarray, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best ``u`` at levels `t`, its overspending, and how that falls with ``exp(t)``."""
    stages, money, u = len(t), np.exp(t), np.zeros(worth.shape)
    sites = np.flatnonzero((worth > money[:, None]).any(0))
    worth, price, room = worth[:, sites], price[sites], room[sites]
    # Stages i to j that share one value have the ratio of their sums. The isotonic fit at a stage
    # is the largest over starts of the least over ends.
    ratio, spans = np.zeros(worth.shape), np.ones((stages, stages))
    for i in range(stages):
        spans[i, i:] = np.cumsum(money[i:])
        pooled = worth[i:].copy()
        for j in range(1, stages - i):
            pooled[j] += pooled[j - 1]
        pooled /= spans[i, i:, None]
        for j in reversed(range(1, stages - i)):
            np.minimum(pooled[j], pooled[j - 1], out=pooled[j - 1])
        np.maximum(ratio[i:], pooled, out=ratio[i:])
    held = np.minimum(np.log(np.maximum(ratio, 1.0)), room)

    free, breaks = (held > 0) & (held < room), ratio[1:] != ratio[:-1]
    starts, ends = free.copy(), free.copy()
    starts[1:] &= breaks
    ends[:-1] &= breaks
    site, first = np.divmod(np.flatnonzero(starts.T), stages)
    last = np.flatnonzero(ends.T) % stages
    pools = np.bincount(first * stages + last, price[site], stages**2).reshape(stages, stages)
    covering = np.triu((pools / spans).cumsum(0)[:, ::-1].cumsum(1)[:, ::-1])

    u[:, sites] = held
    return u, held @ price - amounts, covering + np.triu(covering, 1).T
