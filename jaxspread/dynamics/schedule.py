"""The span of a rollout, cut into segments over which no rate changes."""

from decimal import ROUND_FLOOR, Context
from typing import Any, NamedTuple

import numpy as np

from jaxspread._checks import Floats, checked, guarded, is_traced, namespace, scalar
from jaxspread.dynamics.compartments import Compartments
from jaxspread.network import Network

CERTAIN = 40.0  # the hazard that stands for probability 1; it misses by 4e-18
MOST_STEPS = 2**24  # Steps are counted in float32.
_MOST_SEGMENTS = 10_000_000
_ROUNDING = 3e-7  # Times may have been computed in float32.


class Schedule(NamedTuple):
    """Segments in order of time. The unit is one step if there are steps.

    Attributes:
        begin, length: for each segment, counted from the start of the rollout.
        phase: for each segment, which rates hold: an index into `snapshot` and `row`.
        stop: for each output time, how many segments lie before it.
        snapshot, row: for each phase, its snapshot of the network and its row of the background.
    """

    begin: Any
    length: Any
    phase: Any
    stop: Any
    snapshot: Any
    row: Any


def checked_network(net: Network) -> Network:
    if not isinstance(net, Network):
        raise TypeError(f"net must be a Network, not {type(net).__name__}.")
    return net


def fixed(name: str, value: Any, *limits: float, open_low: bool = False) -> float:
    """A number that shapes the computation, and so must be known before tracing."""
    if is_traced(value):
        raise ValueError(f"{name} fixes the layout of a rollout: pass it as a plain number.")
    return float(scalar(name, value, *limits, open_low=open_low))


def require(value: Any, bad: Any, message: str) -> Any:
    """Return `value` unless `bad`, which may be traced."""
    if is_traced(bad):
        return guarded(value, bad, message)
    if bad:
        raise ValueError(message)
    return value


def within_step(value: Any, step: float, **rates: Floats) -> Any:
    """Return `value`, after checking that `step` times each of `rates` is a probability."""
    xp = namespace(rates)
    peaks = {name.replace("_", " "): xp.max(rate, initial=0.0) for name, rate in rates.items()}
    if xp is not np:
        bad = step * xp.stack(list(peaks.values())).max() > 1 + 1e-6
        rule = " or ".join(peaks)
        return require(value, bad, f"step is too long: it must not exceed 1 over any {rule}.")
    name = max(peaks, key=peaks.__getitem__)
    if step * peaks[name] > 1 + _ROUNDING:
        longest = Context(6, ROUND_FLOOR).create_decimal_from_float((1 + 1e-12) / peaks[name])
        raise ValueError(
            f"step {step:g} is too long for the largest {name}, {peaks[name]:g}. The longest step "
            f"that works is {float(longest):g}; or leave step out for continuous time."
        )
    return value


def phase_limits(delta: Floats, model: Compartments) -> dict[str, Floats]:
    """The rates at which each kind of phase is left."""
    latent, infectious = model.phases("A model in steps")
    limits = {"delta" if infectious == 1 else "delta_times_the_shape": delta * infectious}
    if latent:
        limits["rate_of_a_latent_phase"] = np.float64(latent / model.latent)
    if model.wanes:
        limits["rate_of_waning"] = np.float64(1 / model.immunity)
    return limits


def step_limits(net: Network, model: Compartments) -> dict[str, Floats]:
    """The rates that one step turns into probabilities.

    Between populations that is a rate times an infected share, so the rate itself is not limited.
    """
    limits = phase_limits(net.delta, model) | {"beta": net.beta, "background": net.background}
    if net.population is not None:
        del limits["beta"]
    return {name: rate for name, rate in limits.items() if rate is not None}


def checked_times(times: Any, start: float) -> Floats:
    times = checked("times", times, start - _ROUNDING * start)
    xp = namespace(times)
    times = xp.atleast_1d(times)
    if times.ndim != 1 or not times.size:
        raise ValueError(f"times must be a flat list of one or more times, not {times.shape}.")
    falls = xp.diff(times) < 0
    where = f", but times[{falls.argmax() + 1}] does" if xp is np and falls.any() else ""
    return require(times, falls.any(), f"times must not decrease{where}.")


def spans(times: Floats, step: float | None, start: float) -> Floats:
    """The time from `start` to each of `times`; with a step, the steps completed by then."""
    xp = namespace(times)
    ends = xp.maximum(times - start, 0)
    if step is not None:
        ends = xp.floor((ends + xp.minimum(_ROUNDING * times, step / 2)) / step + 1e-9)
        advice = f"times span more than {MOST_STEPS:,} steps: use a longer step, or none."
        ends = require(ends, ends[-1] > MOST_STEPS, advice)
    return ends


def make_schedule(net: Network, times: Floats, step: float | None, start: float) -> Schedule:
    """Cut the span from `start` to the last of `times` at each output and each change of rates."""
    xp, ends = namespace(times), spans(times, step, start)
    rows = _seasons(net)
    if not net.temporal and rows == 1:
        begin, only = xp.concatenate([xp.zeros(1), ends[:-1]]), np.zeros(1, np.int32)
        count = np.arange(len(ends), dtype=np.int32)
        return Schedule(begin, ends - begin, 0 * count, count + 1, only, only)
    if xp is not np:
        raise ValueError("Where rates change in time, times cannot be traced: pass a NumPy array.")
    snapshots, seasons = clocks(net, step, start)
    last = net.snapshots - 1 if net.cycle == 1 else np.inf
    changes = np.union1d(snapshots.changes(ends[-1], last), seasons.changes(ends[-1], np.inf))
    cuts = np.concatenate([ends, changes])
    order = np.argsort(cuts, kind="stable")
    keep = (order < len(ends)) | (np.diff(cuts[order], prepend=0) > 0)
    order = order[keep]
    begin = np.concatenate([[0], cuts[order[:-1]]])
    length = cuts[order] - begin
    middle = begin + length / 2
    snapshot = net.snapshot_index(np.minimum(snapshots.number(middle), last).astype(np.int64))
    pairs = snapshot * rows + (seasons.number(middle) % rows).astype(np.int64)
    used, phase = np.unique(pairs, return_inverse=True)
    indices = phase, np.flatnonzero(order < len(ends)) + 1, used // rows, used % rows
    return Schedule(begin, length, *(index.astype(np.int32) for index in indices))


def phase_rates(net: Network, schedule: Schedule) -> tuple[Floats, Floats, Floats | None]:
    """`beta`, `delta` and `background`, with a row for each phase or one row for all."""

    def rows(rate: Floats, index: np.ndarray) -> Floats:
        return rate[index] if rate.ndim == 2 else rate[None]

    background = None if net.background is None else rows(net.background, schedule.row)
    return rows(net.beta, schedule.snapshot), rows(net.delta, schedule.snapshot), background


class _Clock(NamedTuple):
    """Intervals of equal `length`, of which `offset` has gone by at the start."""

    length: float
    offset: float

    @classmethod
    def of(cls, what: str, length: Any, ticks: bool, step: float | None, start: float) -> "_Clock":
        if not ticks:
            return cls(np.inf, 0.0)
        if step is None:
            return cls(length, start)
        steps, before = length / step, start / step
        if round(steps) < 1 or abs(steps - round(steps)) > 1e-6 * steps:
            raise ValueError(
                f"{what} lasts {length:g}, which is not a whole number of steps of {step:g}. "
                f"Use step={length / np.ceil(steps):.12g}."
            )
        if abs(before - round(before)) > 1e-6 * before:
            raise ValueError(
                f"start is {start:g}, but must be a whole number of steps of {step:g}."
            )
        return cls(round(steps), round(before))

    def number(self, time: np.ndarray) -> np.ndarray:
        return np.floor((time + self.offset) / self.length)

    def changes(self, horizon: float, last: float) -> np.ndarray:
        """When intervals begin before `horizon`, up to interval number `last`."""
        first = float(self.number(np.zeros(()))) + 1
        last = min(float(self.number(np.array(horizon))), last)
        if last - first > _MOST_SEGMENTS:
            raise ValueError(
                f"The rates change {last - first:,.0f} times before the last of times; the limit "
                f"is {_MOST_SEGMENTS:,}. Shorten times, or use net.average()."
            )
        changes = np.arange(first, last + 1) * self.length - self.offset
        return changes[(changes > 0) & (changes < horizon)]


def clocks(net: Network, step: float | None, start: float) -> tuple[_Clock, _Clock]:
    """When the snapshots change, and when the rows of the background do."""
    if net.temporal and net.interval is None and step is None:
        raise ValueError(
            f"The network has {net.snapshots} snapshots but no interval. Say how long each lasts "
            "with net.replace(interval=...), or give step for one snapshot a step."
        )
    snapshots = _Clock.of("A snapshot", net.interval or step, net.temporal, step, start)
    seasons = _Clock.of(
        "A row of background", net.background_interval, _seasons(net) > 1, step, start
    )
    return snapshots, seasons


def _seasons(net: Network) -> int:
    return len(net.background) if net.background is not None and net.background.ndim == 2 else 1
