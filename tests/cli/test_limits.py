"""Regions, cost curves and few sites in control, on the command line."""

import json
import math

import pytest

from jaxspread.cli import main


@pytest.fixture
def call(tmp_path, capsys):
    edges, nodes = tmp_path / "edges.csv", tmp_path / "nodes.csv"
    edges.write_text("source,target,beta\nhub,town,1\nhub,farm,1\n")
    rows = "hub,0.5,0,1,middle\ntown,0.5,9,0,north\nfarm,0.5,1,0,south\n"
    nodes.write_text("node,delta,cost,outbreak,zone\n" + rows)

    def run(command, *options):
        common = ["--nodes", str(nodes), "--beta-min", "0.001", "--discount-rate", "0.5", "--json"]
        code = main([command, str(edges), *common, *options])
        return code, json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize("limit", ["--region-budget=north=0.3", "--region-share=south=0.2"])
def test_a_region_moves_money(call, limit):
    code, found = call("allocate", "--budget", "1", "--regions", "zone", limit)
    spent = [row["spent"] for row in found["largest_purchases"]]
    assert code == 0 and spent == pytest.approx([0.6, 0.4], rel=1e-5)
    assert found["risk_without_plan"] == pytest.approx(10)


def test_prevention_is_bought_up_to_its_bound(call):
    options = "--outbreak-min", "0.5", "--prevention-price", "0.1"
    code, found = call("allocate", "--budget", "1", *options)
    (row,) = (row for row in found["largest_purchases"] if row["rate"] == "outbreak")
    assert code == 0 and (row["node"], row["rate_after"]) == ("hub", pytest.approx(0.5))
    assert found["risk"] == pytest.approx(0.5 * (9 * math.exp(0.1 * math.log(2) - 1) + 1), 1e-5)


def test_prevention_can_be_all_that_is_bought(call, tmp_path, capsys):
    files = str(tmp_path / "edges.csv"), "--nodes", str(tmp_path / "nodes.csv")
    options = "--discount-rate", "0.5", "--budget", "1", "--outbreak-min", "0.01", "--json"
    assert main(["allocate", *files, *options]) == 0
    assert json.loads(capsys.readouterr().out)["risk"] == pytest.approx(10 / math.e, 1e-5)


def test_an_unknown_region_is_named(call):
    code, found = call("allocate", "--budget", "1", "--regions", "zone", "--region-budget=nort=1")
    assert code and "north" in found["message"]


def test_a_curve_of_power_one_is_the_reciprocal_cost(call):
    ways = "--cost-powers=1", "--cost-model=reciprocal"
    first, second = (call("allocate", "--budget", "0.01", way)[1]["risk"] for way in ways)
    assert first == pytest.approx(second, rel=1e-6)


def test_control_on_one_site_against_a_spread(call):
    options = "--budget", "4", "--steps", "2", "--step", "0.1", "--max-sites", "1"
    plain, doubtful = (call("control", *options, *more)[1] for more in ((), ("--spread", "0.2")))
    assert [row["sites"] for row in plain["trace"]] == [1, 1]
    assert doubtful["trace"][0]["bound"] > plain["trace"][0]["bound"]
