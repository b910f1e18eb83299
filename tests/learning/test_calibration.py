from functools import partial

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import jaxspread as js
from bench import calibration as measured
from bench.calibration_data import cases, measles, record, ring

NET = ring(6, 2, np.random.default_rng(0))
GUESS = NET.replace(beta=0.1, delta=0.5)
VALUES = np.array([record(NET, x, 15) for x in np.random.default_rng(1).random((6, 6)) ** 2])
TOWNS = NET.replace(beta=0.4 * NET.beta, population=1e4)
COUNTS = js.Observations(cases(TOWNS, np.full(199, 30.0), np.random.default_rng(2), 0.1), "counts")


@pytest.fixture(scope="module")
def towns():
    return js.calibrate(TOWNS, COUNTS, "network", background=js.Background())


def test_measles(data, tmp_path):
    net, obs, across = measles(data / "measles")
    fixed, free = (
        js.calibrate(net, obs, across, each, measured.SEASONAL) for each in (False, True)
    )
    assert fixed.log_likelihood == pytest.approx(-971.72, abs=0.005)
    np.testing.assert_allclose(fixed.estimates()["beta_factor"].value, [0.6454, 0.01581], rtol=2e-3)
    assert fixed.rolling(65, 78).score == pytest.approx(1.102, abs=1e-3)
    assert free.log_likelihood >= -917.5 and free.rolling(65, 78).score <= 1.05
    # The onward network takes up the season where the record left it.
    np.testing.assert_allclose(free.onward.background[0], free.network.background[103])


@pytest.mark.slow
def test_chickenpox_beats_simple_forecasts(data):
    ours, *simple = (
        abs(e).mean() for e in measured.chickenpox_errors(data / "chickenpox", 104).values()
    )
    assert ours < min(simple)


@pytest.mark.parametrize("kind", ["counts", "prevalence", "states"])
@pytest.mark.slow
def test_rates_are_recovered_and_covered(kind):
    converged, beta, delta, *_, error = measured.coverage(kind, 15)
    assert converged == 1 and error < 0.2
    assert 0.9 <= (2 * beta + delta) / 3 <= 0.99


def test_gaps_and_an_unseen_node_are_rolled_out():
    values = VALUES.copy()
    values[:, 1:, 2] = values[:, 5:7] = np.nan
    fit = js.calibrate(NET.replace(beta=3 * NET.beta), js.Observations(values), "network", False)
    np.testing.assert_allclose(fit.network.beta, NET.beta, rtol=1e-5)
    np.testing.assert_allclose(fit.expected, VALUES, atol=1e-5)


def test_a_temporal_network():
    net = NET.replace(beta=NET.beta * [[1.0], [0.0], [2.0]], periodic=True)
    obs = js.Observations(record(net, VALUES[0, 0], 14, step=0.5), step=0.5)
    fit = js.calibrate(net.replace(beta=net.beta / 2), obs, "network")
    np.testing.assert_allclose(fit.network.beta, net.beta, rtol=1e-5)
    ahead = record(fit.onward, fit.state, 4, step=0.5)[1:]
    np.testing.assert_allclose(ahead, record(net, VALUES[0, 0], 17, step=0.5)[14:], rtol=1e-4)
    np.testing.assert_allclose(fit.forecast(3, runs=10).mean, ahead, rtol=1e-4)


def test_many_edges_are_fitted_node_by_node():
    random = np.random.default_rng(0)
    net = ring(600, 4, random)
    obs = js.Observations([record(net, random.random(600) ** 2, 6) for _ in range(6)])
    fit = js.calibrate(net.replace(beta=0.1, delta=0.5), obs)
    # Exact data leave no noise to describe, so the nodes stay apart and the errors are whole.
    assert fit.converged and fit.steps < 15 and not fit.notes
    np.testing.assert_allclose(fit.network.beta, net.beta, rtol=1e-4)


def test_a_rate_function():
    distance = np.linspace(0, 2, 12)
    net = TOWNS.replace(beta=0.2 * np.exp(-0.7 * distance))
    obs = js.Observations(cases(net, np.full(299, 30.0), np.random.default_rng(0)), "counts")
    fit = js.calibrate(
        TOWNS, obs, fit_delta=False, background=js.Background(), family="poisson",
        rates=lambda p, d: jnp.exp(p["level"] + p["spare"] - p["decay"] * d),
        params={"level": -2.0, "spare": 0.0, "decay": 0.0}, features=distance,
    )  # fmt: skip
    assert fit.params["decay"] == pytest.approx(0.7, abs=0.15)
    # The two levels cannot be told apart, but every rate can.
    assert fit.estimates()["params"].identified.tolist() == [True, False, False]
    assert fit.beta_identified.all() and fit.uncertainty(0.999).contains(net)
    np.testing.assert_allclose(fit.draws(2000).beta.std(0), fit.beta_error, rtol=0.1)


def test_reporting_and_immunity():
    net = TOWNS.replace(population=1e5, beta=NET.beta)
    values = cases(net, np.zeros(59), np.random.default_rng(0), reporting=0.3, immune=True)
    fit = js.calibrate(
        net,
        js.Observations(values, "counts"),
        "network",
        False,
        family="poisson",
        reporting="fit",
        model="sir",
    )
    assert fit.estimates()["reporting"].value == pytest.approx(0.3, rel=0.03)


def test_the_likelihood_is_that_of_the_stated_model(towns):
    net, counts, mean = towns.network, COUNTS.values, []
    pool = counts[0]
    for row in counts[1:]:
        pressure = np.bincount(net.target, net.beta * pool[net.source] / 1e4) + net.background
        mean.append((1e4 - pool) * pressure)
        pool = (1 - net.delta) * pool + row
    psi = towns.estimates()["overdispersion"].value
    law = scipy.stats.nbinom(1 / psi, 1 / (1 + psi * np.array(mean)))
    assert towns.log_likelihood == pytest.approx(law.logpmf(counts[1:]).sum())
    np.testing.assert_array_equal(towns.bands(0.9).high[1:], law.ppf(0.95))


@pytest.mark.slow
def test_other_optimisers_find_the_same_optimum(towns):
    jaxopt = pytest.importorskip("jaxopt")
    scipys = partial(jaxopt.ScipyMinimize, method="L-BFGS-B")
    for optimizer, most in ((optax.adam(0.05), 2000), (optax.lbfgs(), 100), (scipys, 100)):
        fit = js.calibrate(
            TOWNS, COUNTS, "network", background=js.Background(), optimizer=optimizer
        )
        assert fit.log_likelihood == pytest.approx(towns.log_likelihood, abs=1e-3)
        assert fit.converged and fit.steps <= most


def test_priors_bounds_and_a_search_cut_short():
    def fitted(**options):
        guess = TOWNS.replace(beta=2 * TOWNS.beta)
        return js.calibrate(guess, COUNTS, "network", background=js.Background(), **options)

    assert fitted(prior=1e-4).network.beta == pytest.approx(2 * TOWNS.beta, rel=1e-3)
    assert fitted(bounds=(0, 0.05)).network.beta.max() == pytest.approx(0.05)
    with pytest.warns(UserWarning, match="did not converge"):
        assert "NOT converged" in repr(fitted(max_steps=1))


def test_forecasts_and_rolling_scores(towns):
    ahead = towns.forecast(2, runs=4000)
    runs = js.simulate(towns.onward, towns.state, key=0, runs=2000, times=[1.0], step=1.0)
    staying = 1e4 * towns.state @ (1 - towns.network.delta)
    assert ahead.mean[0].sum() == pytest.approx(float(runs.infected.mean()) - staying, rel=0.03)
    scores = towns.rolling(100, every=50)
    assert 0.92 < scores.coverage < 0.99
    changed = np.array(COUNTS.values)
    changed[150:] *= 2
    other = js.calibrate(
        TOWNS, js.Observations(changed, "counts"), "network", background=js.Background()
    )
    np.testing.assert_array_equal(other.rolling(100, every=50).mean[:51], scores.mean[:51])


def test_rates_that_leave_no_trace_are_named():
    net = js.Network([0, 1, 2, 2], [0, 0, 2, 2], 0.2, 1.0, labels="abc", population=1e4)
    values = np.random.default_rng(0).poisson(20, (60, 3)) * [1, 0, 1]
    values[1:] += values[:-1] // 2
    arguments = net, js.Observations(values, "counts"), "edge", False, js.Background(per="node")
    fit = js.calibrate(*arguments)
    # Nobody at b is ever infected, and only the sum of the two loops at c shows.
    assert fit.beta_identified.tolist() == [True, False, False, False]
    assert "'b' → 'a'" in repr(fit) and np.isinf(fit.uncertainty().beta_high[1:]).all()
    with pytest.raises(ValueError, match="prior= or bounds="):
        fit.draws()
    informed = js.calibrate(*arguments, prior=0.5)
    assert not informed.beta_identified[1]
    assert informed.uncertainty().beta_high[1] == pytest.approx(0.2 * np.exp(0.98), rel=1e-3)


@pytest.mark.parametrize("guess", [1e-4, 0.5])
def test_no_events_leave_an_upper_limit_whatever_the_guess(guess):
    obs = js.Observations(np.tile([1, 0], (51, 1)), "states")
    fit = js.calibrate(js.Network([0], [1], guess, 0.0), obs, fit_delta=False)
    # Fifty escapes in a row have a chance of 5% at this rate.
    assert fit.uncertainty().beta_high == pytest.approx(1 - 0.05 ** (1 / 50), rel=0.1)


def test_a_rate_that_ends_just_above_zero_is_not_taken_as_certain():
    for seed in (1001, 1006, 1013):
        random = np.random.default_rng(seed)
        net = ring(6, 2, random)
        values = [record(net, random.random(6) < 0.5, 20, random) for _ in range(5)]
        fit = js.calibrate(net.replace(beta=0.1, delta=0.5), js.Observations(values, "states"))
        assert fit.network.beta.min() < 1e-3 and fit.beta_error.min() > 0.03


def test_absolute_noise_is_not_taken_for_relative():
    noisy = np.clip(VALUES + np.random.default_rng(0).normal(0, 0.01, VALUES.shape), 0, 1)
    fit = js.calibrate(GUESS, js.Observations(noisy))
    assert fit.estimates()["noise_power"].value < 0.15


def test_a_noisy_steady_state_identifies_next_to_nothing():
    steady = record(NET, VALUES[0, 0], 100)[-1] + np.random.default_rng(0).normal(0, 0.01, (30, 6))
    fit = js.calibrate(GUESS, js.Observations(steady))
    assert fit.beta_identified.mean() < 0.2


def test_zero_counts_identify_nothing():
    fit = js.calibrate(
        TOWNS, js.Observations(0 * COUNTS.values, "counts"), "network", True, js.Background()
    )
    assert not fit.beta_identified.any() and not fit.delta_identified.any()


def test_cases_from_nowhere_are_not_dropped_in_silence():
    obs = js.Observations([[0, 0], [3, 0], [2, 1], [1, 1]], "counts")
    with pytest.warns(UserWarning, match="node 0 at row 1.*Background"):
        js.calibrate(js.Network([0, 0], [0, 1], 0.5, 1.0), obs, "network", False)


def test_refusals():
    obs = js.Observations(VALUES)
    for call, words in [
        (lambda: js.Observations([[0.5, 2]]), r"values\[0, 1\] is 2"),
        (lambda: js.Observations([[0.5]], "counts"), "whole number"),
        (lambda: js.calibrate(GUESS, js.Observations(VALUES[0].T)), "15 columns"),
        (lambda: js.calibrate(GUESS, obs.before(1)), "nothing to fit"),
        (lambda: js.calibrate(GUESS, obs, family="poisson"), "applies to counts"),
        (lambda: js.calibrate(GUESS, obs, optimizer=optax.adam), "such as optax.adam"),
        (lambda: js.calibrate(GUESS, obs, optimizer=partial, max_steps=5), "its own limit"),
        (lambda: js.calibrate(GUESS, obs, per=[0, 1]), "each of the 12 edges"),
        (lambda: js.calibrate(GUESS.replace(beta=0), obs), "edges are absent"),
        (lambda: js.calibrate(GUESS.replace(delta=2), obs, fit_delta=False), "at most 0.5"),
        (lambda: js.calibrate(GUESS, COUNTS, model="sir"), "population"),
        (lambda: js.calibrate(GUESS.replace(population=5), COUNTS), "more cases than people"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
