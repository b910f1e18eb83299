"""Spending on outbreak probabilities, and the example of noisy sensors."""

import numpy as np
import pytest

import jaxspread as js
from examples import noisy_sensors
from tests.support.problems import prevention_problem
from tests.support.verdict import verdict

NET, CUTS = js.Network([0], [1], beta=1.0, delta=0.5, labels="ab"), js.Resources(1e-3)
RISK, PATROLS = js.Risk([0, 1], [0.5, 0], 0.5), js.Prevention(0.25, price=0.5)


def test_money_goes_to_prevention_until_its_bound(tmp_path):
    plan = js.allocate(NET, RISK, CUTS, 1.0, prevention=PATROLS)
    first = 0.5 * np.log(2)
    assert plan.risk == pytest.approx(0.25 * np.exp(first - 1), rel=1e-6)
    assert (plan.spent, plan.sites) == (pytest.approx(1), 2)
    row = js.plan_table(plan, NET).set_index("rate").loc["outbreak"]
    assert row["node"] == "a"
    assert row[["rate_before", "rate_after", "spent"]].tolist() == pytest.approx([0.5, 0.25, first])
    saved = js.load(js.save(tmp_path / "plan.npz", plan))
    np.testing.assert_array_equal(saved.prevented.after, plan.prevented.after)


def test_the_report_counts_what_is_prevented(tmp_path):
    plan = js.allocate(NET, RISK, CUTS, 1.0, prevention=PATROLS)
    page = js.plot.report(tmp_path / "report.html", NET, objective=RISK, plan=plan).read_text()
    assert f"{1 - plan.risk / 0.5:.1%} lower" in page and "Spending on prevention at nodes" in page
    assert js.plot.plan(NET, plan).axes[0].get_title("left") == "Spent 1 on 1 edge, 1 node"


def test_prevention_agrees_with_a_model_written_apart():
    compared = [verdict(*prevention_problem(seed, 10))[1] for seed in range(0, 30, 4)]
    assert sum(compared) >= 6


@pytest.mark.parametrize(
    ("objective", "options"),
    [
        (js.GrowthRate(), {}),
        (RISK, {"solver": js.FirstOrder()}),
        (RISK, {"limits": [js.Limit(at_most=1)]}),
        (RISK, {"uncertainty": js.Draws([[1.0], [2.0]])}),
    ],
)
def test_what_cannot_take_prevention_refuses_it(objective, options):
    with pytest.raises(ValueError, match="cannot take"):
        js.allocate(NET, objective, CUTS, 1.0, prevention=PATROLS, **options)


@pytest.mark.slow
def test_a_set_that_allows_for_noise_keeps_its_promise(tmp_path):
    promised, true = noisy_sensors.main(small=True, out=tmp_path)["Errors allowed for"]
    assert (true <= promised).all() and promised[1] > promised[0]
