"""Forecasts and reproduction numbers: backtests on real counts, and coverage on made-up ones."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jaxspread as js
from bench.calibration_data import chickenpox, england, lockdown, measles
from bench.harness import Table, data
from jaxspread.learning.backtest import Backtest

# The options that `jaxspread forecast` chooses for each record, the rows ahead, and the origins.
# Settings were chosen on earlier origins: days 14 to 28, weeks 156 to 259, and weeks 20 to 56.
RECORDS: dict[str, tuple[Any, dict[str, Any], int, range]] = {
    "england": (
        england,
        {"fit_delta": False, "model": js.Compartments(2.0, 0.0), "weekday": True},
        28,
        range(30, 55, 4),
    ),
    "chickenpox": (chickenpox, {"season": 365.25 / 7}, 4, range(266, 519, 12)),
    "measles": (measles, {}, 4, range(60, 101, 2)),
}


def fitted(name: str, folder: Path) -> js.Fit:
    read, options = RECORDS[name][:2]
    net, obs, across = read(folder)
    net = net if name == "england" else net.replace(delta=0.5)
    return js.calibrate(net, obs, across, background=js.Background(), drift=True, **options)


def backtest(name: str, folder: Path, every: int = 1) -> Backtest:
    steps, origins = RECORDS[name][2:]
    return fitted(name, folder).backtest(steps, origins[::every])


def backtests() -> Table:
    rows = []
    for name in RECORDS:
        result = backtest(name, data(name))
        for weeks, (_, row) in zip([1, 2, 3, 4, "all"], result.table().iterrows(), strict=True):
            shown = [f"{v:.1%}" if "coverage" in key else float(v) for key, v in row.items()]
            rows.append([f"{name}, {len(result.origins)} origins" * (weeks == 1), weeks, *shown])
    columns = ["Score", "Last value", "Baseline", "Covered"]
    return Table(
        "Backtests",
        "Daily COVID-19 cases in 129 English regions (Panagopoulos et al. 2021) from days 30 to "
        "54; weekly chickenpox in 20 Hungarian counties (Rozemberczki et al. 2021) from weeks "
        "266 to 518; weekly measles in 17 districts (Robert Koch-Institut) from weeks 60 to 100. "
        "Each has "
        "the model that `jaxspread forecast` chooses, fitted to the rows before each origin. The "
        "settings were chosen on earlier origins. Scores are weighted interval scores, in cases a "
        "row, and covered is the share within the 95% band: first by region, then of the total.",
        ["Record", "Weeks ahead", *columns, *(f"Total: {name.lower()}" for name in columns)],
        rows,
    )


def one_step() -> Table:
    net, obs, across = measles(data("measles"))
    rows, seasonal = [], js.Background(period=52, trend=True)
    for drift, regional in ((False, False), (True, False), (False, True), (True, True)):
        fit = js.calibrate(net, obs, across, True, seasonal, drift=drift, regional=regional)
        switches = ("yes" if on else "no" for on in (drift, regional))
        rows.append([*switches, f"{fit.rolling(65, 78).score:.3f}"])
    return Table(
        "Measles one week ahead",
        "The mean negative log probability of weeks 66 to 78, each from a fit to earlier weeks, "
        "with fitted recovery and a background that has a trend and a season.",
        ["`drift`", "`regional`", "Score"],
        rows,
    )


def coverage(noise: str, drift: bool, walk: float, records: int) -> tuple[float, float, float]:
    """Over days and records: R's mean relative error, and the shares within 5% and covered."""
    errors, covered = [], []
    for seed in range(1_000, 1_000 + records):
        net, obs, truth = lockdown(np.random.default_rng(seed), noise, walk)
        options = {"drift": drift, "weekday": True, "changes": [30]}
        fit = js.calibrate(net, obs, "network", False, model=js.Compartments(3.0), **options)
        value, low, high = fit.reproduction().to_numpy().T
        errors.append(np.abs(value / truth - 1))
        covered.append((low <= truth) & (truth <= high))
    return float(np.mean(errors)), float(np.mean(np.less(errors, 0.05))), float(np.mean(covered))


def coverages(records: int = 120) -> Table:
    cases = [
        (noise, drift, 0.0) for drift in (False, True) for noise in ("transmission", "reporting")
    ]
    rows = [
        [noise, f"{walk:.0%}", "yes" if drift else "no", records // (1 + drift)]
        + [f"{share:.1%}" for share in coverage(noise, drift, walk, records // (1 + drift))]
        for noise, drift, walk in [*cases, ("transmission", True, 0.02)]
    ]
    return Table(
        "The reproduction number on made-up records",
        "Seeded records of 70 days in five towns. They start in the middle "
        "of an SEIR epidemic, and have a lockdown on day 30, weekends at half reporting and an "
        "overdispersion of 0.05. The fit is told the periods and the lockdown's date. Figures are "
        "over all days.",
        [
            "Noise in",
            "Daily walk of R",
            "`drift`",
            "Records",
            "Mean error",
            "Within 5%",
            "95% interval covers",
        ],
        rows,
    )


def run() -> list[Table]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [backtests(), one_step(), coverages()]
