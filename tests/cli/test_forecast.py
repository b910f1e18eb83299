"""The command forecast, and what calibrate shares with it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxspread as js
from jaxspread.cli import main

TOWNS = ["=Ash", "<b>Birch", "total"]
FILES = "flows.csv --observations cases.csv"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command with --json beside the flows and daily cases of three towns with R = 1.1."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSPREAD_CACHE", "off")
    flows = {"from": TOWNS, "to": TOWNS, "flow": [500_000, 50_000, 5_000]}
    pd.DataFrame(flows).to_csv("flows.csv", index=False)
    random, pool, rows = np.random.default_rng(0), np.full(3, 500.0), []
    for _ in range(42):
        rows.append(random.poisson(0.22 * pool))
        pool = 0.8 * pool + rows[-1]
    pd.DataFrame(rows, pd.date_range("2021-01-04", periods=42, name="date"), TOWNS).to_csv(
        "cases.csv"
    )

    def run(line, code=0):
        status = main([*line.split(), "--json"])
        printed = capsys.readouterr()
        assert status == code, printed.err
        return json.loads(printed.out)

    return run


def test_a_saved_fit_of_flows_is_forecast_in_the_hubs_format(run):
    model = "--delta 0.2 --recovery fixed --background none --family poisson --per network"
    found = run(f"calibrate {FILES} {model} -o fit.npz")
    assert any("flows" in note for note in found["notes"])
    numbers = js.load("fit.npz").reproduction(by_node=True)["value"]
    np.testing.assert_allclose(numbers, 1.1, rtol=0.03)
    run("forecast fit.npz --ahead 3 --no-backtest -o out.csv")
    table = pd.read_csv("out.csv")
    assert len(table) == 4 * 3 * 23 and table["location"][0] == "total of all"
    assert "'=Ash" in set(table["location"]) and set(table["reference_date"]) == {"2021-02-14"}
    assert list(table["target_end_date"].unique()) == ["2021-02-15", "2021-02-16", "2021-02-17"]
    medians = table[table["output_type_id"] == 0.5].groupby("location", sort=False)["value"].sum()
    assert medians.iloc[0] == pytest.approx(medians.iloc[1:].sum(), rel=0.02)
    assert "finished fit" in run("forecast fit.npz --drift", code=2)["message"]


@pytest.mark.slow
def test_from_two_files_to_a_report(run):
    found = run(f"forecast {FILES} --delta 0.2 --background none -o report.html -o fan.png")
    (now,) = found["reproduction_number"]
    assert now["time"] == "2021-02-14" and now["low"] < 1.1 < now["high"]
    overall = found["backtest_of_total"][-1]
    assert overall["score"] < overall["last_value"]
    page = Path("report.html").read_text()
    assert (
        "&lt;b&gt;Birch" in page and "2021-02-15 to 2021-02-21" in page and "<b>Birch" not in page
    )


@pytest.mark.slow
def test_a_scenario_with_changes_and_covariates(run):
    days = pd.date_range("2021-01-01", periods=60, name="date")
    pd.DataFrame({"cold": np.cos(np.arange(60))}, days).to_csv("weather.csv")
    Path("study.toml").write_text(
        '[input]\nfile = "flows.csv"\ndelta = 0.2\n[calibrate]\nobservations = "cases.csv"\n'
        'recovery = "fixed"\nchanges = ["2021-01-25"]\ncovariates = "weather.csv"\n'
        'show = "reproduction"\nout = ["r.csv", "r.png"]\n[forecast]\nno_backtest = true\n'
    )
    found = run("run study.toml")
    rows = {row["name"]: row for row in found["calibrate"]["estimates"]}
    assert rows["change at 2021-01-25"]["value"] == pytest.approx(1, abs=0.1)
    assert rows["covariate cold"]["value"] == pytest.approx(0, abs=0.05)
    assert len(pd.read_csv("r.csv")) == 4 * 42 and len(found["forecast"]["total"]) == 4
