"""The gradient of a front's cost in its rates, along the quickest paths."""

import math

import numpy as np

from jaxspread.dynamics.outbreaks.cases import discount
from jaxspread.dynamics.outbreaks.compiled import inline
from jaxspread.dynamics.outbreaks.paths import SPOT
from jaxspread.dynamics.outbreaks.records import Batch, Setting
from jaxspread.dynamics.outbreaks.tracks import advance, integrate, locate, rate_of

# Where a front's gradient has no exact form, arrivals in this last share of the time give it.
_WINDOW = 0.15
_FAR = 7.0  # standard deviations beyond which a normal density adds nothing in float32


@inline
def time_values(setting: Setting, cases: np.ndarray, count: int, above: float) -> None:
    """Leave in `again` what each case of a front adds to the cost by coming earlier, per unit time.

    A case charged once adds by crossing the deadline, so the density of its time there is needed.
    Scaling the noise of all k earlier cases alike scales that time and keeps every path. The mean
    of their k normal draws is independent of the rest, which gives the density in closed form.
    """
    price, noise = setting.price, setting.course.noise
    exact = noise > 0 and setting.beta.rate.shape[1] == 1 and setting.background.rate.shape[2] == 0
    luck, total = 0.0, 0.0
    for number in range(1, count + 1):
        case = cases[number]
        time, cost = case["time"], price.cost[case["node"]]
        total += case["value"]
        pull = cost * discount(price, time) * (1.0 if price.per_time else price.discount_rate)
        if not price.per_time and price.until < math.inf and time > 0:
            density = 0.0
            if exact:
                root = math.sqrt(number - 1)
                a = luck / root + root * math.log(price.until / time) / noise
                if a < _FAR:  # Only cases that were reached are seen, hence the ratio of Mills.
                    mills = math.exp(-a * a / 2) / math.erfc(-a / math.sqrt(2.0))
                    density = math.sqrt(2 / math.pi) * mills * root / (noise * time)
            else:
                back = (1 - time / price.until) / _WINDOW
                if back < 1:  # This kernel is exact for a density that changes linearly.
                    density = (4 - 6 * back) / (_WINDOW * price.until)
            pull += density * min(cost * discount(price, price.until), max(total - above, 0.0))
        case["again"] = pull
        luck += case["luck"]


@inline
def pull_back(
    setting: Setting,
    draw: int,
    cases: np.ndarray,
    count: int,
    links: np.ndarray,
    batch: Batch,
    lane: int,
    weight: float,
) -> None:
    """Carry the values of time back along the paths, to the rates that set the times."""
    sums, beta, background = batch.sums, setting.beta, setting.background
    for number in range(count, 0, -1):
        case = cases[number]
        link = links[case["link"]]
        edge, node, time = link["edge"], case["node"], case["time"]
        if edge == SPOT:
            row = advance(background, draw, node, 0.0, link["need"], math.inf)[1]
            pull = weight * case["again"] / rate_of(background, draw, row, node)
            integrate(background, draw, node, 0.0, time, pull, sums.background, lane, 0)
        elif edge >= 0:
            tail = cases[link["tail"]]
            row = advance(beta, draw, edge, tail["time"], link["need"], math.inf)[1]
            pull = case["again"] / rate_of(beta, draw, row, edge)
            integrate(beta, draw, edge, tail["time"], time, weight * pull, sums.beta, lane, 0)
            tail["again"] += pull * rate_of(beta, draw, locate(beta, tail["time"])[1], edge)
