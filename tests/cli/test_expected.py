"""The command allocate on simulated outbreaks, on a tree whose answers are known."""

import json
from pathlib import Path

import pandas as pd
import pytest

from jaxspread.cli import main

TREE = "allocate edges.csv --delta 1 --start-at s --effort 0.2"
VACCINE = f"{TREE} --tie vaccination --cost-model whole --budget 1"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """A source s, a hub with three leaves and one more leaf; each edge is open 3 times in 4."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSPREAD_CACHE", "off")
    pairs = ["s,<hub>", "<hub>,a", "<hub>,b", "<hub>,c", "s,z"]
    Path("edges.csv").write_text("source,target,beta\n" + "".join(f"{p},3\n" for p in pairs))

    def run(line, code=0):
        status = main([*line.split(), "--json"])
        printed = capsys.readouterr()
        assert status == code, printed.err
        return json.loads(printed.out)

    return run


def test_who_gets_the_vaccine_and_what_it_averts(run):
    result = run(f"{VACCINE} --compare --runs 20000 --out plan.csv --out report.html")
    assert [row["node"] for row in result["largest_purchases"]] == ["<hub>"]
    assert result["cases_averted_low"] - 0.03 < 0.75 * 3.25 < result["cases_averted_high"] + 0.03
    assert result["cases_with_plan"] == pytest.approx(1.75, abs=0.02) and result["runs"] == 20000
    rules = {row["method"]: row for row in result["baselines"]}
    assert rules["nothing"]["low"] > 2 and rules["degree"]["more_than_plan"] == 0
    assert pd.read_csv("plan.csv")[["rate", "rate_after"]].values.tolist() == [["exposure", 0]]
    page = Path("report.html").read_text()
    assert "Cases averted" in page and "NetShield" in page and "<hub>" not in page


def test_a_table_says_who_may_be_bought(run):
    Path("nodes.csv").write_text("node,controllable\ns,1\n<hub>,0\na,0\nb,0\nc,0\nz,1\n")
    assert run(f"{VACCINE} --nodes nodes.csv")["largest_purchases"][0]["node"] == "z"


def test_doses_count_people(run):
    Path("edges.csv").write_text("source,target,beta\ns,s,3\nt,t,0.1\n")
    Path("nodes.csv").write_text("node,population\ns,60\nt,500\n")
    result = run(f"{TREE} --nodes nodes.csv --cost-model doses --budget 50 --node-price 2")
    assert result["doses"] == 25 and result["largest_purchases"][0]["node"] == "s"


def test_compare_keeps_max_sites_for_a_convex_plan(run):
    line = "allocate edges.csv --delta 1 --beta-min 0.01 --budget 4 --max-sites 1 --compare"
    result = run(f"{line} --discount-rate 2 --aggregate total")
    assert {row["sites"] for row in result["baselines"]} == {1} and result["looks_ahead"] == 0.5


def test_options_of_the_other_objective_are_refused(run):
    assert "--aggregate has no effect" in run(f"{VACCINE} --aggregate max", 2)["message"]
    assert "--effort has no effect" in run(f"{VACCINE} --objective risk", 2)["message"]
    assert "--stage-length" in run(f"{VACCINE} --stages 2", 2)["message"]
