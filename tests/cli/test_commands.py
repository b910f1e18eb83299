import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxspread as js
from jaxspread.cli import main
from jaxspread.cli.options import GROUPS, flag

FILES = "edges.csv --nodes nodes.csv"
RISK = f"{FILES} --discount-rate 0.5"
PLAN = f"allocate {RISK} --beta-min 1e-3"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command with --json beside a fork whose impact is 9 beta_ab + beta_ac."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSPREAD_CACHE", "off")
    Path("edges.csv").write_text("source,target,beta\na,b,1\na,c,1\n")
    Path("nodes.csv").write_text("node,delta,cost,outbreak\na,0.5,0,1\nb,0.5,9,0\nc,0.5,1,0\n")

    def run(line, *paths, code=0):
        status = main([*line.split(), *map(str, paths), "--json"])
        printed = capsys.readouterr()
        assert status == code, printed.err
        return json.loads(printed.out)

    return run


def test_help_does_not_import_jax():
    script = (
        "import sys; from jaxspread.cli import main\n"
        "assert main(['--help']) == main(['allocate', '--help']) == 0\n"
        "assert not {'jax', 'numpy', 'pandas'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Usage" in done.stdout


def test_the_manual_names_every_option():
    page = "".join(path.read_text() for path in (Path(__file__).parents[2] / "docs").glob("*.md"))
    assert not [name for group in GROUPS.values() for name in group if flag(name) not in page]


def test_the_papers_result(run, data):
    folder = data / "wildfire-paper"
    line = "allocate --discount-rate 3.5 --budget 25 --beta-min 1e-4"
    result = run(line, folder / "edges.csv", "--nodes", folder / "nodes.csv")
    assert (result["status"], result["sites"]) == ("optimal", 89)
    assert result["risk"] == pytest.approx(0.0516198, abs=1e-7)
    assert result["gap"] <= 1e-6 and result["spent"] <= 25


def test_risk(run, capsys):
    assert run(f"risk {RISK} --out impact.csv")["risk"] == pytest.approx(10)
    assert pd.read_csv("impact.csv").impact.tolist() == pytest.approx([10, 9, 1])
    assert run(f"risk {FILES} --growth-rate")["growth_rate"] == pytest.approx(-0.5)
    assert main(["risk", *RISK.split()]) == 0
    assert "Riskiest" in capsys.readouterr().out


def test_a_discount_is_chosen_or_its_limit_given(run):
    Path("loop.csv").write_text("source,target,beta\na,b,2\nb,a,2\n")
    result = run("risk loop.csv --delta 0.5")
    assert result["risk"] == pytest.approx(0.5 / (result["discount_rate"] - 1.5))
    assert any("Chose --discount-rate" in note for note in result["notes"])
    assert "above 1.5" in run("risk loop.csv --delta 0.5 --discount-rate 1", code=2)["message"]


@pytest.mark.parametrize(
    ("options", "key", "expected"),
    [
        ("--budget 1", "risk", 9 / np.e + 1),
        ("--budget 2 --edge-price 2", "risk", 9 / np.e + 1),
        ("--budget 1 --solver clarabel", "risk", 9 / np.e + 1),
        ("--budget 1 --tie routes", "risk", 9 / np.e + 1),
        ("--budget 1 --tie groups.csv", "risk", 10 * np.exp(-0.5)),
        ("--budget 1 --baseline uniform", "risk", 10 * np.exp(-0.5)),
        ("--budget 1 --spread 0.5 --aggregate total", "risk", 1.5 * (9 / np.e + 1)),
        ("--budget 4 --max-sites 1", "risk", 9 * np.exp(-4) + 1),
        ("--budget 1 --sensitivity", "marginal_value", 9 / np.e),
        ("--risk-cap 4", "spent", np.log(3)),
    ],
)
def test_problems_with_closed_forms(run, options, key, expected):
    Path("groups.csv").write_text("group,source,target,price\nall,a,b,2\nall,a,c,\n")
    assert run(f"{PLAN} {options}")[key] == pytest.approx(expected, rel=1e-4)


def test_controllable_column(run):
    Path("edges.csv").write_text("source,target,beta,controllable\na,b,1,no\na,c,1,yes\n")
    assert run(f"{PLAN} --budget 1")["risk"] == pytest.approx(9 + 1 / np.e)


def test_stages_and_control(run):
    run(f"{PLAN} --stages 2 --step 0.1 --budget 1,0.5 --out plan.csv")
    assert pd.read_csv("plan.csv").groupby("stage").spent.sum().tolist() == pytest.approx([1, 0.5])
    run(f"control {RISK} --beta-min 1e-3 --step 0.1 --budget 0.5 --steps 3 --out t.csv -o t.npz")
    assert js.load("t.npz").spent.tolist() == pytest.approx([0.5] * 3, rel=1e-5)
    trace = pd.read_csv("t.csv")
    assert (trace.risk <= trace.bound).all()


def test_a_saved_plan_is_simulated(run):
    run(f"{PLAN} --budget 1 --out plan.npz")
    result = run(f"simulate {RISK} --plan plan.npz --model sir --runs 4000 --until 30")
    # A node is reached at rate beta before a recovers or the discount ends: beta / (beta + 1).
    for case, beta in zip(result["outcomes"], (1, 1 / np.e), strict=True):
        assert abs(case["cost"] - (9 * beta / (beta + 1) + 0.5)) < 4 * case["cost_error"]
        assert case["bound"] == pytest.approx(9 * beta + 1, rel=1e-5)
    assert (
        "other edges or rates"
        in run(f"simulate {RISK} --scale 2 --plan plan.npz", code=2)["message"]
    )


@pytest.mark.slow
def test_a_saved_fit_is_planned_on(run, data):
    folder = data / "measles"
    result = run(
        "calibrate --link 1 --beta 0.1 --delta 1 --recovery fixed --season 52 --trend -o fit.npz",
        *(folder / "neighbourhood_order.csv", "--nodes", folder / "districts.csv"),
        *("--observations", folder / "counts.csv"),
    )
    assert result["log_likelihood"] == pytest.approx(-971.72, abs=0.01)
    assert js.load("fit.npz").log_likelihood == result["log_likelihood"]
    # hhh4's estimates for the same model: within 0.6454, across 0.01581.
    rates = {row["name"]: row["value"] for row in result["estimates"]}
    assert [rates["beta within"], rates["beta across"]] == pytest.approx(
        [0.6454, 0.01581], rel=5e-3
    )
    run("allocate fit.npz --beta-min 0.01 --delta-max 1.2 --budget 1 --stages 2 --runs 20")
    plan = run("allocate fit.npz --robust intervals --growth-rate --beta-min 0.01 --budget 3")
    assert plan["nominal_risk"] < plan["risk"]
    assert plan["nominal_risk"] < plan["nominal_risk_without_plan"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("risk absent.csv", "no such file"),
        ("risk edges.csv", "Set --delta"),
        (PLAN, "Give --budget"),
        (f"allocate {RISK} --budget 1", "give --beta-min"),
        (f"{PLAN} --budget -1", "budget is -1"),
        (f"{PLAN} --budget 1 --until 3", "--until has no effect without --runs"),
        (f"{PLAN} --budget 1 --step 0.1", "--step has no effect without --stages"),
        (f"{PLAN} --budget 1 --stages 2 --step 5", "longest step that works"),
        (f"{PLAN} --budget 1 --out edges.csv", "is one of the inputs"),
        (f"{PLAN} --budget 1 --out plan.tif", "needs a landscape"),
        (f"{PLAN} --budget 1 --out plan.doc", "cannot write plan.doc"),
        (f"risk {RISK} --start-at A", "Did you mean 'a'"),
        (f"{PLAN} --budget 2,5", "lists 2 numbers, but --stages is 1"),
        (f"{PLAN} --budget 1 --effect 1,0", "--effect has no effect without --stages"),
        (f"{PLAN} --budget 1 --tie cells --edge-price 2", "no effect with --tie cells"),
        (f"{PLAN} --budget 1 --stages 1000000000", "past the limit"),
        (f"control {RISK} --beta-min 0.1 --budget 1 --steps 100000000000", "at most 1e+06"),
        (f"control {RISK} --beta-min 0.1 --budget 1 --aggregate max", "no effect on control"),
    ],
)
def test_mistakes(run, line, message):
    assert message in run(line, code=2)["message"]


def test_an_infeasible_problem_leaves_earlier_results(run):
    Path("plan.csv").write_text("earlier")
    result = run(f"{PLAN} --risk-cap 0.001 --out plan.csv", code=3)
    assert (result["status"], result["least_risk"]) == ("infeasible", pytest.approx(0.01))
    assert Path("plan.csv").read_text() == "earlier"


@pytest.mark.parametrize(
    ("error", "code"),
    [(RuntimeError("no licence"), 4), (MemoryError(), 4), (KeyboardInterrupt(), 130)],
)
def test_a_failure_while_writing_leaves_every_earlier_result(run, monkeypatch, error, code):
    def fail(*_):
        raise error

    Path("plan.csv").write_text("earlier")
    monkeypatch.setattr("jaxspread.cli.outputs.save", fail)
    assert run(f"{PLAN} --budget 1 --out plan.csv --out plan.npz", code=code)["message"]
    assert Path("plan.csv").read_text() == "earlier"
    assert sorted(path.name for path in Path().iterdir()) == ["edges.csv", "nodes.csv", "plan.csv"]


def test_a_staged_plan_is_simulated_without_its_options(run):
    run(f"{PLAN} --stages 2 --step 0.5 --budget 3 --out plan.npz")
    without, planned = run(f"simulate {RISK} --plan plan.npz --runs 300")["outcomes"]
    assert planned["cost"] < without["cost"] / 2 and "bound" not in planned


def test_scenario(run, monkeypatch, tmp_path):
    text = (
        '[input]\nfile = "edges.csv"\nnodes = "nodes.csv"\n[objective]\ndiscount_rate = 0.5\n'
        '[resources]\nbeta-min = 1e-3\n[risk]\n[allocate]\nbudget = 1\nout = "out/plan.csv"\n'
    )
    path = tmp_path / "study.toml"
    path.write_text(text)
    monkeypatch.chdir(tmp_path.parent)
    result = run("run", path)
    assert [result[step]["risk"] for step in ("risk", "allocate")] == pytest.approx(
        [10, 9 / np.e + 1]
    )
    assert (tmp_path / "out/plan.csv").exists()
    mistakes = {
        ("budget", "budgit"): "Did you mean 'budget'",
        ("[allocate]", "[alocate]"): "Did you mean 'allocate'",
        ("budget", "stages"): "belongs in [objective]",
        ("= 0.5", '= "high"'): "must be a number",
        ("= 0.5", "="): "line 5",
        ("= 0.5", "= 0.5\nstep = 0.1"): "no effect without --stages",
    }
    for change, message in mistakes.items():
        path.write_text(text.replace(*change))
        assert message in run("run", path, code=2)["message"]


def test_a_report_keeps_the_settings_of_each_step(run):
    Path("study.toml").write_text(
        '[input]\nfile = "edges.csv"\nnodes = "nodes.csv"\n[resources]\nbeta_min = 1e-3\n'
        '[allocate]\nbudget = 2\n[control]\nbudget = 0.5\nsteps = 2\n[report]\nout = "r.html"\n'
    )
    run("run study.toml")
    for step, budget in (("allocate", 2), ("control", 0.5)):
        assert f"<td>[{step}] budget</td><td>{budget}</td>" in Path("r.html").read_text()


@pytest.mark.slow
def test_demo(run):
    result = run("demo --rows 12 --columns 16 --budget 60 --runs 500 --out shown")
    without, planned = result["outcomes"]
    assert result["status"] == "optimal" and planned["cost"] < without["cost"]
    assert Path("shown/map.png").read_bytes().startswith(b"\x89PNG")
    assert "<html" in Path("shown/report.html").read_text()
