"""Fits of counts with a pool, stages and changing transmission, against independent models."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxspread as js
from bench import forecasts
from bench.calibration_data import lockdown
from jaxspread.learning import information, mixing_shares, reproduction_number

TOWNS = js.Network([0, 1, 2], [0, 1, 2], 0.2, 0.2, labels=list("abc"), population=1e9)
slow = pytest.mark.slow


def epidemic(numbers, pool=500.0, seed=0, size=1e9):
    """Poisson cases in three towns from one pool that recovers at 0.2, and the last pool."""
    random, pool, healthy, rows = np.random.default_rng(seed), np.full(3, pool), 1.0, []
    for number in numbers:
        rows.append(random.poisson(0.2 * number * pool * healthy))
        healthy, pool = healthy - rows[-1] / size, 0.8 * pool + rows[-1]
    return np.array(rows, float), pool


def fitted(values, net=TOWNS, **options):
    obs = values if isinstance(values, js.Observations) else js.Observations(values, "counts")
    return js.calibrate(net, obs, "network", False, **{"family": "poisson"} | options)


def test_a_record_that_starts_mid_epidemic():
    values, pool = epidemic(np.full(42, 1.1))
    fit = fitted(values)
    value, low, high = fit.reproduction().iloc[-1]
    assert low < 1.1 < high and high - low < 0.05 and not fit.notes
    np.testing.assert_allclose(fit.state * 1e9, pool, rtol=0.01)
    assert value == pytest.approx(float(reproduction_number(fit.network)), rel=1e-4)
    with pytest.warns(UserWarning, match="residuals"):
        assert fitted(values, start="first_row").reproduction()["low"].iloc[-1] > 1.15


def test_columns_are_joined_by_label():
    values = epidemic(np.full(42, 1.1))[0] * [1, 2, 3]
    frame = pd.DataFrame(values, pd.date_range("2020-03-01", periods=42), list("abc"))
    fit = js.calibrate(TOWNS, js.Observations(frame[["c", "a", "b"]], "counts"), "network", False)
    np.testing.assert_array_equal(fit.observations.values, values)
    assert fit.reproduction().index[-1] == "2020-04-11"
    with pytest.raises(ValueError, match="evenly spaced"):
        js.Observations(frame.drop(frame.index[5]), "counts")


@pytest.mark.slow
def test_a_generation_interval_and_censored_counts_have_the_stated_likelihood():
    weights, values = np.array([1, 3, 2]) / 6, np.random.default_rng(0).poisson(6, (30, 3)) * 1.0
    below = np.zeros_like(values)
    below[-1], values[-1] = 5, np.nan
    obs = js.Observations(values, "counts", below=below)
    fit = fitted(obs, generation=[1, 3, 2], start="first_row")
    number = fit.reproduction()["value"].iloc[-1]
    mean = (
        number * np.array([np.convolve(town, weights)[:29] for town in np.nan_to_num(values).T]).T
    )
    law = scipy.stats.poisson
    expected = law.logpmf(values[1:-1], mean[:-1]).sum() + law.logcdf(4, mean[-1]).sum()
    assert fit.log_likelihood == pytest.approx(expected, rel=1e-6)


@slow
def test_weekly_rows_with_a_short_infectious_period():
    daily = epidemic(np.full(140, 1.2))[0]
    fit = fitted(js.Observations(daily.reshape(20, 7, 3).sum(1), "counts", step=7))
    # Cases grow by a third each week, which one generation a row would take for R.
    assert fit.reproduction()["value"].iloc[-1] == pytest.approx(1.2, rel=0.015)
    growth = fit.forecast(2, runs=50).mean.sum(1)
    assert growth[1] / growth[0] == pytest.approx(1.04**7, rel=0.02)


@slow
def test_changes_a_season_and_a_covariate_are_recovered():
    day, cold = np.arange(130), np.random.default_rng(1).normal(size=130)
    numbers = 1.15 * np.exp(0.2 * np.sin(2 * np.pi * day / 30) + 0.1 * cold) * 0.75 ** (day >= 60)
    values = epidemic(numbers)[0]
    fit = fitted(values[:120], changes=[60], season=30, harmonics=1, covariates={"cold": cold})
    found = {name: estimate.value for name, estimate in fit.estimates().items()}
    assert np.r_[found["change"], found["season"], found["covariate"]] == pytest.approx(
        [0.75, 0.2, 0, 0.1], abs=0.015
    )
    np.testing.assert_allclose(fit.reproduction()["value"][1:], numbers[1:120], rtol=0.03)
    np.testing.assert_allclose(fit.ahead(10).beta[:, 0] / 0.2, numbers[120:], rtol=0.03)
    assert fit.uncertainty(0.999).contains(TOWNS.replace(beta=0.2 * numbers[119]))


@slow
@pytest.mark.parametrize("shape", [1, 2])
def test_runs_go_on_with_the_immune_and_agree_with_the_forecast(tmp_path, shape):
    net, model = TOWNS.replace(population=1e5), js.Compartments(latent=2.0, infectious_shape=shape)
    runs = js.mean_field(
        net.replace(beta=0.4), 1e-3, times=np.arange(71), step=1.0, model=model, return_cases=True
    )
    values = np.random.default_rng(0).poisson(1e5 * np.diff(runs[1], axis=0))
    fit = js.load(js.save(tmp_path / "fit.npz", fitted(values[:50], net, model=model)))
    assert fit.model == model and fit.network.beta == pytest.approx(0.4, rel=0.03)
    total = fit.state + fit.exposed + fit.immune
    np.testing.assert_allclose(1e5 * total, values[:50].sum(0), rtol=0.03)
    onward = fit.simulate(key=0, runs=20, times=[0.0, 20.0])
    assert np.diff(onward.cases).mean() == pytest.approx(values[50:].sum(), rel=0.06)
    assert fit.forecast(20, runs=100).mean.sum() == pytest.approx(values[50:].sum(), rel=0.06)
    if shape > 1:  # Runs cannot begin part of the way through a period, and say so.
        with pytest.warns(UserWarning, match="first days' cases are too few"):
            fit.simulate(key=0, runs=20, times=[0.0, 20.0])
        return
    halved = fit.simulate(key=0, runs=20, times=[0, 1], plan=fit.onward.replace(beta=0.2))
    assert np.diff(halved.cases).mean() == pytest.approx(values[50].sum() / 2, rel=0.06)


@pytest.fixture(scope="module")
def drifting():
    """A fit to 40 towns whose transmission wanders and has shocks, and the truth without shocks."""
    random, net = np.random.default_rng(0), js.Network(range(40), range(40), 1.0, 1.0)
    level, slope, numbers, rows = 0.0, 0.0, [], [np.full(40, 300)]
    for _ in range(150):
        slope = 0.5 * slope + 0.03 * random.normal()
        level = 0.7 * level + slope
        numbers.append(np.exp(level))
        mean = rows[-1] * np.exp(level + 0.05 * random.normal())
        rows.append(random.poisson(mean))
    return fitted(rows[1:], net, drift=True, damping=0), np.array(numbers)


@slow
def test_a_drift_and_shocks_are_told_apart_and_calibrate_the_total(drifting):
    fit, truth = drifting
    found, (_, low, high) = fit.estimates(), fit.reproduction().to_numpy().T
    assert found["shock_size"].value == pytest.approx(0.05, rel=0.3)
    assert found["drift_size"].value == pytest.approx(0.035, rel=0.5)
    assert 0.85 < np.mean((low < truth) & (truth < high)) < 1
    test = fit.backtest(2, range(60, 148, 4), runs=300)
    assert test.summary()["total_coverage"] >= 0.85 and test.converged
    # A draw's first step and a forecast's carry the same common noise.
    draws, totals = fit.draws(600, steps=1).beta[:, 0, 0], fit.forecast(1).samples.sum(-1)
    assert np.log(draws).std() == pytest.approx(np.log(totals).std(), rel=0.2)
    with pytest.warns(UserWarning, match="Set drift"):
        fitted(fit.observations, fit.guess)


@slow
def test_information_node_by_node_gives_the_same_fit(drifting, monkeypatch):
    fit = drifting[0]
    monkeypatch.setattr(information, "_DENSE_ENTRIES", 0)
    monkeypatch.setattr("jaxspread.learning.scoring._DENSE", 0)
    other = fitted(fit.observations, fit.guess, drift=True, damping=0)
    assert other.converged and other.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.05)


@slow
def test_a_backtest_uses_no_later_row_and_says_when_it_loses():
    values = epidemic(np.where(np.arange(60) < 30, 1.5, 1.0))[0]
    with pytest.warns(UserWarning) as said:
        test = fitted(values).backtest(7, [30, 40], runs=200)
        other = fitted(values * (1 + (np.arange(60) >= 30))[:, None]).backtest(7, [30], runs=200)
    assert any("worse than the last value" in str(each.message) for each in said)
    np.testing.assert_array_equal(test.median[0], other.median[0])
    np.testing.assert_allclose(test.last_value_scores[0, :, :3], abs(values[30:37] - values[29]))


def test_the_interval_score_is_that_of_its_definition():
    from jaxspread.learning.backtest import QUANTILES, interval_score

    ends, seen = scipy.stats.gamma(3).ppf(QUANTILES), 6.5
    total = 0.5 * abs(seen - ends[11])
    for alpha, low, high in zip(2 * QUANTILES[:11], ends, ends[::-1], strict=False):
        total += alpha / 2 * (high - low) + max(low - seen, 0) + max(seen - high, 0)
    assert interval_score(ends, np.array(seen)) == pytest.approx(total / 11.5)


@slow
def test_regional_levels_are_shrunk_by_their_spread():
    random = np.random.default_rng(0)
    net = js.Network(range(30), range(30), 0.5, 1.0, population=1e6, background=2e-6)
    levels, rows = np.exp(0.15 * random.normal(size=30)), [np.full(30, 4)]
    # Each level is then known to about 0.06, which leaves the spread a standard error near 0.02.
    for _ in range(160):
        rows.append(random.poisson(0.6 * levels * rows[-1] + 2))
    obs = js.Observations(rows, "counts")
    fit = fitted(obs, net, regional=True)
    apart = js.calibrate(net, obs, "edge", False, family="poisson")
    errors = [np.abs(each.network.beta - 0.6 * levels).mean() for each in (fit, apart)]
    assert fit.settings.regional[0] == pytest.approx(0.15, rel=0.4) and errors[0] < errors[1]


@slow
@pytest.mark.parametrize("noise", ["transmission", "reporting"])
def test_the_reproduction_number_is_found_and_covered(noise):
    error, _, covered = forecasts.coverage(noise, False, 0.0, 40)
    assert error < 0.025 and covered > 0.85


@slow
def test_measles_forecasts_beat_the_last_value(data):
    found = forecasts.backtest("measles", data / "measles", every=2).summary()
    assert found["score"] < found["last_value"] and found["total_score"] < found["total_last_value"]
    assert min(found["coverage"], found["total_coverage"]) >= 0.88


def test_the_reproduction_number_of_a_network_and_a_plan():
    random = np.random.default_rng(0)
    source, target = random.integers(8, size=(2, 30))
    net, immune = js.Network(source, target, random.random(30), 0.2 + random.random(8)), 0.3
    matrix = np.zeros((8, 8))
    np.add.at(matrix, (target, source), (1 - immune) * net.beta / net.delta[source])
    radius = np.abs(np.linalg.eigvals(matrix)).max()
    assert reproduction_number(net, immune) == pytest.approx(radius, rel=1e-5)
    plan = js.allocate(net, js.GrowthRate(), js.Resources(beta_min=1e-3), risk_cap=0)
    assert reproduction_number(plan) == pytest.approx(1, abs=1e-4)
    with pytest.raises(ValueError, match="never recovers"):
        reproduction_number(net.replace(delta=0))


def test_flows_become_shares_on_each_day():
    flows = js.Network([0, 1], [1, 0], [[100, 50], [0, 200]], 0.5, population=[1000, 200])
    shares = mixing_shares(flows)
    caused = shares.beta * shares.population[shares.target] / shares.population[shares.source]
    np.testing.assert_allclose(caused, [[0.1, 0.25, 0.9, 0.75], [0, 1, 1, 0]])
    with pytest.raises(ValueError, match="More people leave"):
        mixing_shares(flows.replace(population=100))


def test_refusals():
    net, obs, _ = lockdown(np.random.default_rng(0), "reporting")
    weekly = js.Observations(
        obs.values, "counts", times=pd.date_range("2020", periods=70, freq="W")
    )
    shares = js.Observations(obs.values / 1e9)
    for record, options, words in [
        (obs, {"changes": [70]}, "rows from 2 to 69"),
        (weekly, {"changes": ["1999-01-01"]}, "not in the record"),
        (weekly, {"weekday": True}, "not a day apart"),
        (shares, {"drift": True}, "applies to counts"),
        (obs, {"damping": 1.0}, "without drift"),
        (obs, {"generation": [1, 2], "model": js.Compartments(2.0)}, "takes the place"),
        (obs, {"model": js.Compartments(infectious_shape=2.5)}, "whole phases"),
        (obs, {"model": js.Compartments(0.3), "substeps": 2}, "substeps=4"),
        (obs, {"immune": 0.5}, "nobody is immune"),
        (obs, {"covariates": {"cold": np.ones(70)}}, "constant"),
        (obs, {"covariates": {"cold": np.arange(60)}}, "each of 70 rows"),
    ]:
        with pytest.raises(ValueError, match=words):
            js.calibrate(net, record, "network", False, **options)
