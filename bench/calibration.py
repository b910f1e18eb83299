"""Calibration: fits to real counts, and the coverage of intervals."""

import warnings
from pathlib import Path

import numpy as np

import jaxspread as js
from bench.calibration_data import cases, chickenpox, measles, record, ring
from bench.harness import Table, data

SEASONAL = js.Background(period=52, trend=True)


def measles_fits(folder: Path) -> Table:
    net, obs, across = measles(folder)
    rows = []
    for name, fit_delta in (("One week", False), ("Fitted", True)):
        fit = js.calibrate(net, obs, across, fit_delta, SEASONAL)
        rates = *fit.estimates()["beta_factor"].value, fit.network.delta[0]
        scores = f"{fit.log_likelihood:.2f}", f"{fit.rolling(65, 78).score:.3f}"
        rows.append([name, *map(float, rates), *scores])
    return Table(
        "Measles in Weser-Ems",
        "Weekly cases in 17 districts (Robert Koch-Institut; Meyer, Held and Höhle 2017), negative "
        "binomial, with a trend and a season. The score is the mean negative log probability of "
        "weeks 66 to 78, each from a fit to earlier weeks. R's `hhh4` has -971.7 and 1.102.",
        ["Recovery", "Within", "Across", "Recovery a week", "Log-likelihood", "Score"],
        rows,
    )


def chickenpox_errors(folder: Path, every: int = 1) -> dict[str, np.ndarray]:
    """One-step errors over the last two years, of the fit and of two simple forecasts."""
    net, obs, across = chickenpox(folder)
    season = js.Background(period=52.18, trend=True, harmonics=2, per="node")
    scores = js.calibrate(net, obs, across, background=season).rolling(-104, every=every)
    values, weeks = obs.values, scores.rows
    forecasts = {
        "`calibrate`": scores.mean,
        "Last week's value": values[weeks - 1],
        "Mean of that week in earlier years": np.array(
            [values[t - 52 :: -52].mean(0) for t in weeks]
        ),
    }
    return {name: forecast - values[weeks] for name, forecast in forecasts.items()}


def chickenpox_forecasts(folder: Path) -> Table:
    errors = chickenpox_errors(folder, every=4)
    return Table(
        "Chickenpox in Hungary",
        "One-step forecasts of weekly cases in 20 counties (Rozemberczki et al. 2021) for the last "
        "104 weeks. The model has a factor within and one across counties, one recovery rate, and "
        "a background with a level per county, a trend and two harmonics. It is fitted again "
        "every fourth week, to earlier weeks alone.",
        ["Forecast", "Mean absolute error", "Root mean square error"],
        [
            [name, float(np.abs(e).mean()), float(np.sqrt((e**2).mean()))]
            for name, e in errors.items()
        ],
    )


def trial(kind: str, seed: int) -> tuple[js.Network, js.Fit]:
    """A new network of 6 nodes and 12 edges, and a fit of all its rates from a flat guess."""
    random = np.random.default_rng(seed)
    net, options = ring(6, 2, random), {}
    if kind.endswith("counts"):
        net = net.replace(beta=0.4 * net.beta, population=1e4)
        firsts = np.round(1e3 * random.random((20, 6)) ** 4) if kind == "counts" else [10.0] * 4
        outside = np.full(400 // len(firsts) - 1, 30.0)
        values = [cases(net, outside, random, 0.1, first=first) for first in firsts]
        options = {"background": js.Background()}
    elif kind == "states":
        starts = random.random((60, net.n)) < 0.5
        values = [record(net, start, 20, random) for start in starts]
    else:
        values = [record(net, 0.9 * random.random(net.n) ** 2, 15) for _ in range(6)]
        values = np.clip(values * (1 + 0.02 * random.standard_normal(np.shape(values))), 0, 1)
    guess = net.replace(beta=0.1, delta=0.5)
    return net, js.calibrate(guess, js.Observations(values, kind.split()[-1]), **options)


def coverage(kind: str, trials: int) -> list[float]:
    """The share converged and covered, for both kinds of rate, and the median relative error."""
    converged, covered, errors = [], [], []
    for seed in range(trials):
        with warnings.catch_warnings(action="ignore"):
            net, fit = trial(kind, seed)
        limits = fit.uncertainty()
        true = np.r_[net.beta, net.delta]
        low, high = (
            np.r_[limits.beta_low, limits.delta_low],
            np.r_[limits.beta_high, limits.delta_high],
        )
        converged.append(fit.converged)
        covered.append((low <= true) & (true <= high))
        errors.append(np.abs(np.r_[fit.network.beta, fit.network.delta] / true - 1))
    each = np.mean(covered, 0)
    shares = np.mean(converged), each[:12].mean(), each[12:].mean(), each.min(), each.max()
    return [*map(float, shares), float(np.median(errors))]


def intervals() -> Table:
    return Table(
        "Coverage of 95% intervals",
        "200 seeded networks of 6 nodes and 12 edges for each kind of record, with every rate "
        "free. Counts: 20 outbreaks of 20 rows, overdispersed, with a background. Steady counts, "
        "the weak case: 4 of 100 rows that start near their usual level. Prevalence: 6 of "
        "15 rows with 2% noise. States: 60 of 20 rows. Least and most are over the 18 rates.",
        ["Record", "Converged", "Covers `beta`", "Covers `delta`", "Least", "Most", "Median error"],
        [
            [kind, *(f"{share:.1%}" for share in coverage(kind, 200))]
            for kind in ("counts", "prevalence", "states", "steady counts")
        ],
    )


def run() -> list[Table]:
    return [measles_fits(data("measles")), chickenpox_forecasts(data("chickenpox")), intervals()]
