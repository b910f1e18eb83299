"""Random numbers as a hash of a seed and a counter.

A run's seed depends on the key and the run's number alone. Within a run, each draw is addressed by
what it is for and whose it is. Two plans therefore meet the same luck wherever they agree (common
random numbers), whichever thread or device does the work.
"""

import math

import numpy as np

from jaxspread.dynamics.outbreaks.compiled import inline

# What a stream of a run is for.
DRAW, SOURCE, EXPOSED, CLOSED, SITE, IMMUNE, WANING = range(7)
EDGE, PERIOD, LATENT, OUTSIDE, SPARE, THIN, THIN_SITE = range(7, 14)

# SplitMix64 (Steele, Lea and Flood 2014, "Fast splittable pseudorandom number generators").
_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_UNIT = 2.0**-52
_MOST_PHASES = 12  # Up to this whole shape, a sum of exponential draws is quicker than rejection.

# The ziggurat (Marsaglia and Tsang 2000) covers the exponential density with layers of equal area.
# With this many, they close at the top if the tail begins here.
_LAYERS, _TAIL = 256, 7.69711747013104972


def _layer_widths() -> np.ndarray:
    """From the base, which stands for the tail too, to a width of 0 at the top."""
    area = (_TAIL + 1) * math.exp(-_TAIL)
    widths = [_TAIL + 1, _TAIL]
    while len(widths) < _LAYERS:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTH = _layer_widths()
_HEIGHT = np.exp(-_WIDTH)


@inline
def skip(seed: np.uint64, count: int) -> np.uint64:
    """The seed whose counter 0 is `count` of this one."""
    return seed + np.uint64(count) * _STRIDE


@inline
def bits(seed: np.uint64, counter: int) -> np.uint64:
    """64 random bits, which can seed a further level of counters."""
    z = skip(seed, counter + 1)
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@inline
def _fraction(word: np.uint64) -> float:
    return (np.int64(word >> np.uint64(12)) + 0.5) * _UNIT


@inline
def uniform(seed: np.uint64, counter: int) -> float:
    """A number strictly between 0 and 1."""
    return _fraction(bits(seed, counter))


@inline
def happens(seed: np.uint64, purpose: int, chances: np.ndarray, item: int, who: int) -> bool:
    """Whether `who` meets ``chances[item]``. An empty array stands for zeros."""
    if len(chances) == 0 or chances[item] == 0:
        return False
    return uniform(bits(seed, purpose), who) < chances[item]


@inline
def exponential(seed: np.uint64, counter: int) -> float:
    """A waiting time of mean 1. All but 2% of draws take one hash and no logarithm."""
    word = bits(seed, counter)
    while True:
        layer = word & np.uint64(_LAYERS - 1)
        above = layer + np.uint64(1)
        x = _fraction(word) * _WIDTH[layer]
        if x < _WIDTH[above]:
            return x
        u = uniform(word, 0)
        if layer == 0:
            return _TAIL - math.log(u)
        if _HEIGHT[layer] + u * (_HEIGHT[above] - _HEIGHT[layer]) < math.exp(-x):
            return x
        word = bits(word, 1)


@inline
def normal(seed: np.uint64, counter: int) -> float:
    """A standard normal draw, by the Box-Muller transform."""
    own = bits(seed, counter)
    return math.sqrt(2 * exponential(own, 0)) * math.cos(2 * math.pi * uniform(own, 1))


@inline
def period(seed: np.uint64, counter: int, shape: float) -> float:
    """A gamma-distributed time of mean 1, by Marsaglia and Tsang's (2000) rejection."""
    if shape == 1:
        return exponential(seed, counter)
    if shape <= _MOST_PHASES and shape == int(shape):
        total = 0.0
        for phase in range(int(shape)):
            total += exponential(bits(seed, counter), phase)
        return total / shape
    own, scale, d = bits(seed, counter), 1 / shape, shape - 1 / 3
    if shape < 1:  # Draw with a shape greater by 1, and shrink the draw.
        scale, d = scale * uniform(own, 0) ** (1 / shape), d + 1
    attempt = 1
    while True:
        x = normal(own, attempt)
        v = (1 + x / math.sqrt(9 * d)) ** 3
        if v > 0 and -exponential(own, attempt + 1) < x * x / 2 + d * (1 - v + math.log(v)):
            return d * v * scale
        attempt += 2
