"""Statistical tests of the kernels' own random numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxspread.dynamics.sampling.alias import alias_tables
from jaxspread.dynamics.sampling.binomial import binomial
from jaxspread.dynamics.sampling.draws import (
    WORDS,
    below,
    exponential,
    gamma,
    seeds,
    uniform,
    words,
)
from tests.support.small_outbreaks import p_value


@pytest.fixture(scope="module")
def bits():
    """Words as the kernels draw them: (word, run, step, node)."""

    @jax.jit
    def draw():
        seed = list(seeds(jax.random.key(0), jnp.arange(64)).T[..., None, None])
        return jnp.stack(words(words(seed, jnp.arange(64)[:, None]), jnp.arange(128)))

    return np.asarray(draw())


def even(values, cells):
    """Whether counts are neither too uneven nor too even to be chance."""
    return 1e-6 < stats.chisquare(np.bincount(values.ravel(), minlength=cells)).pvalue < 1 - 1e-6


@pytest.mark.parametrize("axis", range(4), ids=["words", "runs", "steps", "nodes"])
def test_neighbours_are_independent(bits, axis):
    lined = np.moveaxis(bits, axis, 0)
    for lag in (1, 2, 3):
        first, second = lined[:lag], lined[lag : 2 * lag]
        if axis:
            pairs = lined[: len(lined) // (2 * lag) * 2 * lag].reshape(-1, 2, lag, *lined.shape[1:])
            first, second = pairs[:, 0], pairs[:, 1]
        for shift in (0, 13, 26):
            assert even((first >> shift & 63) * 64 + (second >> shift & 63), 4096)
        flips = np.bincount(np.bitwise_count(first ^ second).ravel(), minlength=33)
        assert p_value(flips, stats.binom.pmf(np.arange(33), 32, 0.5)) > 1e-6


@pytest.mark.parametrize("axis", [1, 2, 3], ids=["runs", "steps", "nodes"])
def test_sums_have_the_variance_of_independent_terms(bits, axis):
    sums = (bits / 2**32 - 0.5).sum(axis) * np.sqrt(12 / bits.shape[axis])
    assert stats.kstest(sums.ravel(), "norm").pvalue > 1e-4


def test_words_repeat_as_often_as_chance_has_it(bits):
    expected = bits.size**2 / 2**33
    assert abs(bits.size - len(np.unique(bits)) - expected) < 5 * expected**0.5


def test_uniform_exponential_and_index(bits):
    word, spare = bits[1].ravel(), bits[0].ravel()
    assert stats.kstest(uniform(word, spare), "uniform").pvalue > 1e-4
    assert_allclose(
        exponential(word, spare), -np.log1p(-np.float64(uniform(word, spare))), rtol=1e-5
    )
    size = 3_000_000_019 // 2
    exact = [
        (int(w) * 2**32 + int(s)) * size >> 64 for w, s in zip(word[:999], spare, strict=False)
    ]
    assert below(word[:999], size, spare[:999]).tolist() == exact
    ends = np.uint32([0, 2**32 - 1])
    low, high = uniform(ends, np.uint32([2**10, 2**32 - 1]))
    assert low == 2.0**-53 and high < 1


@pytest.mark.parametrize("shape", [2, 256])
def test_gamma(bits, shape):
    drawn = jax.jit(gamma, static_argnums=1)(list(bits.reshape(WORDS, -1)), shape)
    assert stats.kstest(np.float64(drawn), stats.gamma(shape).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("trials", "chance"),
    [(1, 0.3), (7, 0.9), (30, 0.33), (21, 0.5), (400, 0.8), (10**9, 3e-9), (10**9, 0.3)],
)
def test_binomial(bits, trials, chance):
    seed = list(bits.reshape(WORDS, -1)[:, :200_000])
    drawn = jax.jit(binomial)(seed, np.full(200_000, trials, np.int32), np.float32(chance))
    law = stats.binom(trials, float(np.float32(chance)))
    cuts = np.unique(law.ppf(np.r_[1e-4, 1e-3, np.linspace(0.01, 0.99, 50), 0.999, 0.9999]))
    seen = np.bincount(np.searchsorted(cuts, drawn), minlength=len(cuts) + 1)
    assert p_value(seen, np.diff(law.cdf(cuts), prepend=0, append=1)) > 1e-4


@pytest.mark.parametrize("lanes", [1, 4])
def test_alias_tables_give_each_entry_its_share(lanes):
    random = np.random.default_rng(0)
    sizes = [1, 0, 2, 50_000, 7, 300]
    shares = [10 ** random.uniform(-12, 0, size) * (random.random(size) < 0.8) for size in sizes]
    shares[3][17] = 3e4
    share = np.float32(np.concatenate([s * len(s) * 0.998 / max(s.sum(), 1e-30) for s in shares]))
    bounds = np.cumsum([0, *sizes], dtype=np.int32)
    keep, alias = map(np.asarray, jax.jit(alias_tables, static_argnums=2)(share, bounds, lanes))
    keep, used = np.minimum(np.float64(keep), 1), alias >= 0
    assert_allclose(keep + np.bincount(alias[used], 1 - keep[used], len(keep)), share, rtol=2e-6)
    group = np.repeat(np.arange(6), sizes)
    assert (group[alias[used]] == group[used]).all()
