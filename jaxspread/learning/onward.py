"""Rates and Monte Carlo runs that go on from the last row of a fit."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxspread.allocation.uncertainty import Draws
from jaxspread.dynamics import Runs, simulate
from jaxspread.learning.clock import Forcing, Mixtures, mixtures_of
from jaxspread.learning.forecasting import factors
from jaxspread.learning.model import Model
from jaxspread.learning.networks import rates_of
from jaxspread.learning.starts import Starts
from jaxspread.network import Network

RESTARTED = (
    "Runs begin each infectious period afresh, from fewer cases. The total holds, but the first "
    "days' cases are too few: for those, use a forecast."
)
# The most rates that one call may draw.
_MOST_RATES = 2.5e8
# Runs share futures once those would hold more rates than this, but there are at least so many.
_BATCH, _FEWEST_FUTURES = 2**25, 20


def rates(
    guess: Network,
    model: Model,
    starts: Starts,
    future: tuple[Mixtures, Forcing],
    steps: int | None,
    cases: np.ndarray,
    random: np.random.Generator | None,
    damping: float,
) -> tuple[np.ndarray, np.ndarray]:
    """`beta` and `delta` for each of `starts`: at the last row, or in each of `steps` more."""
    thetas = starts.theta
    if len(thetas) * (steps or 1) * len(guess.source) > _MOST_RATES:
        raise ValueError(
            f"{len(thetas):,} draws of {steps or 1:,} steps on {len(guess.source):,} edges pass "
            f"the limit of {_MOST_RATES:,.0f} rates. Ask for fewer draws or steps."
        )
    beta, delta = rates_of(guess, model, thetas)
    scale = factors(model, starts, future[1], random, cases, damping)[..., guess.target]
    if steps is None:
        return beta * (scale[:, :1] if beta.ndim == 3 else scale[:, 0]), delta
    mixtures, index = future[0], future[1].mixture
    beta = _by_row(beta, mixtures, index) if beta.ndim == 3 else beta[:, None]
    return beta * scale[:, 1:], _by_row(delta, mixtures, index) if delta.ndim == 3 else delta


def _by_row(snapshots: np.ndarray, mixtures: Mixtures, index: np.ndarray) -> np.ndarray:
    """The mean of ``(draws, snapshots, items)`` over each row, whose mixture is at `index`."""
    mixed = np.zeros((len(mixtures.pieces), len(snapshots), snapshots.shape[2]))
    parts = snapshots.swapaxes(0, 1)[mixtures.snapshot % snapshots.shape[1]]
    np.add.at(mixed, mixtures.row, mixtures.weight[:, None, None] * parts)
    return mixed[index].swapaxes(0, 1)


def futures_for(runs: int, steps: int, net: Network) -> int:
    """How many futures to draw: one for each run, as far as memory allows."""
    return min(runs, max(_BATCH // (steps * max(len(net.source), 1)), _FEWEST_FUTURES))


def under_plan(
    futures: Draws, ahead: Network, onward: Network, planned: Network | None
) -> list[Network]:
    """The network of each future, with its rates cut as `planned` cuts those it was made for."""
    networks = futures.networks(ahead)
    if planned is None:
        return networks
    if not isinstance(planned, Network) or planned.graph != ahead.graph:
        raise ValueError("plan must be a plan, or its network, for this fit's onward or ahead.")
    rows, step = np.arange(ahead.snapshots), ahead.interval or 1.0

    def by_row(net: Network) -> list[np.ndarray]:
        return [_by_row(r[None], *mixtures_of(net, step, rows))[0] for r in net.rates()]

    # A plan for `ahead` has its snapshots, and one for `onward` starts from the rates of now.
    after, rowwise = by_row(planned), planned.temporal and planned.interval == ahead.interval
    bases = [by_row(net) for net in ([ahead, onward] if rowwise else [onward])]
    before = max(bases, key=lambda base: np.isclose(base[0], after[0], 1e-5, 0).sum())
    cut, rise = (
        np.divide(a, b, np.ones_like(a), where=b > 0) for a, b in zip(after, before, strict=True)
    )
    outside = {"background": planned.background, "background_interval": planned.background_interval}
    return [net.replace(beta=net.beta * cut, delta=net.delta * rise, **outside) for net in networks]


def runs_in(networks: list[Network], key: int, count: int, options: dict[str, Any]) -> Runs:
    """`count` runs, shared evenly among `networks`, as one result."""
    keys = jax.random.split(jax.random.key(key), len(networks))
    sizes = np.array([len(part) for part in np.array_split(np.arange(count), len(networks))])
    parts = [
        simulate(net, key=own, runs=int(size), progress=False, **options)
        for net, own, size in zip(networks, keys, sizes, strict=True)
    ]
    joined: dict[str, Any] = {}
    for name in ("probability", "ever"):
        if getattr(parts[0], name) is not None:
            joined[name] = np.average([getattr(part, name) for part in parts], 0, sizes)
    for name in ("infected", "cost", "state", "cases", "exposed"):
        each = [getattr(part, name) for part in parts]
        joined[name] = jax.tree.map(lambda *arrays: np.concatenate(arrays), *each)
    return replace(parts[0], **jax.tree.map(jax.numpy.asarray, joined))
