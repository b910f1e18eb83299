"""The command simulate: models, starts and the record."""

import json
from pathlib import Path

import pandas as pd
import pytest

from jaxspread.cli import main

LINE = "edges.csv --nodes nodes.csv --discount-rate 0.5 --runs 20000 --until 60"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Simulate on the chain a -> =b -> c, each edge of which is open with probability 0.8."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSPREAD_CACHE", "off")
    Path("edges.csv").write_text("source,target,beta\na,=b,4\n=b,c,4\n")
    Path("nodes.csv").write_text("node,delta,outbreak,jab\na,1,0.3,0\n=b,1,0.1,0\nc,1,0,0.5\n")

    def run(options, code=0, command="simulate"):
        status = main([command, *LINE.split(), *options.split(), "--json"])
        printed = capsys.readouterr()
        assert status == code, printed.err
        return printed.err + printed.out if code else json.loads(printed.out)

    return run


def test_a_latent_disease_from_one_source_with_some_immune(run):
    found = run("--latent 2 --latent-shape 2.5 --starts one --immune jab --events events.csv")
    outcome, events = found["outcomes"][0], pd.read_csv("events.csv")
    exact = 0.75 * (1 + 0.8 + 0.8 * 0.4) + 0.25 * (1 + 0.4)
    assert found["model"] == "seir" and abs(outcome["cases"] - exact) < 4 * outcome["cases_error"]
    assert outcome["cost"] < outcome["bound"]
    assert len(events) == round(20_000 * outcome["cases"])
    assert set(events.dropna().target) == {"'=b", "c"} and events.source.isna().sum() == 20_000
    assert (events.onset - events.time)[events.source.notna()].mean() == pytest.approx(2, rel=0.05)


def test_a_plan_for_total_risk_is_checked_on_drawn_sources(run):
    options = "--aggregate total --beta-min 1 --budget 0 --model sir"
    found = run(options, command="allocate")["simulation"]["outcomes"][1]
    assert abs(found["cases"] - (0.75 * 2.44 + 0.25 * 1.8)) < 4 * found["cases_error"]


def test_waning_and_a_front(run):
    assert run("--start-at a --immunity 3 --latent 1 --mean-field")["model"] == "seirs"
    run("--start-at a --model front --front-noise 0 --events events.csv")
    assert pd.read_csv("events.csv").time[:3].tolist() == [0, 0.25, 0.5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model front --latent 2", "--latent has no effect with --model front"),
        ("--model sir --immunity 2", "--model has no effect with --immunity"),
        ("--front-noise 0.1", "without --model front"),
        ("--exposed 0.1", "without a latent period"),
        ("--immune 2", "--immune is 2"),
        ("--events nodes.csv", "one of the inputs"),
        ("--events events.png", ".csv"),
    ],
)
def test_options_that_cannot_work_are_refused(run, options, message):
    assert message in " ".join(run(f"--start-at a {options}", code=2).split())
