"""Whole histories of runs, for `simulate`: counts, shares, last states and who infected whom."""

import math

import numpy as np

from jaxspread._keys import seed_of_words
from jaxspread.dynamics.compartments import Compartments, Front
from jaxspread.dynamics.execution.request import HOST_MEMORY, Request
from jaxspread.dynamics.outbreaks import contacts, passage, tables
from jaxspread.dynamics.outbreaks.launch import NO_HISTORY, NO_SUMS, Launcher
from jaxspread.dynamics.outbreaks.records import LOG, Batch, Price, Setting
from jaxspread.dynamics.progress import Report
from jaxspread.dynamics.runs import Infections, LatentState, Runs, State
from jaxspread.dynamics.schedule import spans

# A row of the log while it is written, and again in the columns that are returned.
BYTES_AN_EVENT = LOG.itemsize + 36


def follow(request: Request, launcher: Launcher, report: Report | None = None) -> Runs:
    """The runs of a request that holds NumPy arrays, and the data of its key."""
    net, runs, front = request.net, request.runs, isinstance(request.model, Front)
    ends = spans(np.asarray(request.times, float), request.step, request.start)
    ends = ends.astype(np.float32).astype(float)  # as they would be if they had been traced
    ends = ends * tables.ROUNDING if front else ends
    setting, kernel, outputs = _pose(request, ends[-1]), passage if front else contacts, len(ends)

    def draw(log_start: np.ndarray) -> Batch:
        history = NO_HISTORY._replace(
            times=ends,
            counts=np.zeros((runs, 3, outputs + 1), np.int32),
            tally=np.zeros((1, outputs + 1, 2 * net.n), np.int64),
            state=np.zeros((runs * request.keep_state, 3, net.n), np.int32),
            log=np.zeros(log_start[-1] if len(log_start) else 0, LOG),
            log_start=log_start,
        )
        results = np.zeros(runs), np.zeros(runs, np.int64), np.zeros(1, np.int64)
        batch = Batch(
            0, np.ones(runs), tables.NONE, -math.inf, math.inf, *results, NO_SUMS, history
        )
        return launcher.run(kernel, setting, batch, report)

    batch, infections = draw(NO_HISTORY.log_start), None
    if request.record:  # The runs are done again, now that the length of each record is known.
        _check_room(request, int(batch.cases.sum()))
        batch = draw(np.r_[0, np.cumsum(batch.cases)])
        infections = _infections(request, batch, ends[-1])

    history, people = batch.history, 1 if request.population is None else request.population
    cases, onsets, recoveries = np.cumsum(history.counts, 2, out=history.counts)[..., :-1].swapaxes(
        0, 1
    )
    tally = history.tally[0, :-1]
    for slot in range(1, outputs):  # In place and row by row, which is far quicker than cumsum.
        tally[slot] += tally[slot - 1]
    probability, ever = (tally[:, k::2] / (float(runs) * people) for k in range(2))
    latent = isinstance(request.model, Compartments) and request.model.latent > 0
    last = history.state.swapaxes(0, 1)
    state = LatentState(*last) if latent else State(*last[:2])
    parts = (
        request.times,
        onsets - recoveries,
        probability,
        ever if request.tells_people_apart else None,
        None if request.cost is None else batch.cost,
        state if request.keep_state else None,
        "queue",
        cases,
        cases - onsets if latent else None,
        infections,
    )
    return Runs(*parts)  # type: ignore[arg-type]


def _pose(request: Request, until: float) -> Setting:
    net, begin, people, nobody = (
        request.net,
        request.beginning,
        request.population,
        np.zeros(request.net.n),
    )
    shares = (nobody,) * 3 if begin is None else (begin.initial, begin.immune, begin.exposed)
    initial, immune, exposed = (np.asarray(part, float) for part in shares)
    one = begin is not None and begin.one
    stopped = None if begin is None else begin.stopped
    start = tables.sources(initial, one, people, immune, exposed, np.zeros(net.n, bool))
    if request.given is not None:
        given = np.zeros((request.runs, 3, net.n), np.int32)
        for kind, part in enumerate(request.given):
            given[:, kind] = part
        start = start._replace(given=given)
    cost, decay = (
        nobody if request.cost is None else tables.plain(request.cost),
        float(request.decay),
    )
    stepped = request.step is not None
    if stepped and decay:  # A sum over steps is the integral over them, times this.
        cost = cost * decay / -math.expm1(-decay)
    price = Price(cost, True, decay * cost.any(), float(until), float(until + stepped))
    setting = tables.pose(
        net,
        request.model,
        tables.RateDraws.of(net),
        start,
        price,
        seed_of_words(np.asarray(request.key)),
        queued=isinstance(request.model, Compartments),
        step=request.step,
        begin=request.start,
    )
    return setting._replace(closed=tables.shares(stopped))


def _check_room(request: Request, events: int) -> None:
    memory, need = request.memory or HOST_MEMORY, events * BYTES_AN_EVENT
    if need > memory:
        fit = max(request.runs * memory // need, 1)
        raise ValueError(
            f"The record holds {events:,} infections, which need {need:,} bytes, but memory is "
            f"{memory:,}. Raise memory, or record about {fit:,} runs."
        )


def _infections(request: Request, batch: Batch, until: float) -> Infections:
    """The log in the caller's time. Kernels write each run's infections in order."""
    log, last = batch.history.log, float(request.times[-1])

    def dated(name: str) -> np.ndarray:
        time = np.minimum(request.start + log[name] * (request.step or 1.0), last)
        return np.where(log[name] <= until, time, np.inf)

    run = np.repeat(np.arange(request.runs, dtype=np.int32), batch.cases)
    ends = log["source"].copy(), log["target"].copy()
    return Infections(run, dated("time"), *ends, dated("onset"), dated("recovery"))
