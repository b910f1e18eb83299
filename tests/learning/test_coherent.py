import numpy as np
import pytest

import jaxspread as js
from bench.calibration_data import record, ring
from bench.robust import coherent_trial

NET = ring(6, 2, np.random.default_rng(0))
VALUES = record(NET, np.linspace(0.05, 0.9, 6), 10)
LIMITS = 0.5 * NET.beta, 1.5 * NET.beta


@pytest.mark.parametrize("seed", range(20))
def test_the_truth_is_inside_and_more_data_never_loosens(seed):
    assert all(coherent_trial(seed))


def test_the_published_cuts_are_the_papers():
    found = js.coherent_set(NET, js.Observations(VALUES[:2]), 0, 1, cuts="published")
    before, after = VALUES[:2]
    escape = 1 - (after - (1 - NET.delta) * before) / (1 - before)
    np.testing.assert_allclose(found.bound, 6 * (1 - escape ** (1 / 6)))
    np.testing.assert_allclose(found.cuts.sum(0), before[NET.source])


def test_exact_data_exclude_rates_on_either_side():
    found = js.coherent_set(NET, js.Observations(VALUES), *LIMITS)
    assert [found.contains(k * NET.beta) for k in (0.95, 1, 1.01)] == [False, True, False]


def test_single_precision_background_and_several_outbreaks():
    net = NET.replace(background=0.02)
    starts = np.random.default_rng(0).random((3, 6))
    values = [js.mean_field(net, x, times=np.arange(8), step=1.0, form="product") for x in starts]
    assert js.coherent_set(net, js.Observations(values), *LIMITS).contains(net)


def test_a_contradiction_names_its_place_and_the_noise_that_mends_it():
    values = VALUES.copy()
    values[7:, 3], values[6, 3] = np.nan, 1.2 * values[6, 3]
    obs = js.Observations(values, times=[f"week {k}" for k in range(10)])
    with pytest.raises(ValueError, match=r"node 3 at row 6 \(week 6\).*would reconcile") as caught:
        js.coherent_set(NET, obs, *LIMITS)
    noise = caught.value.noise
    assert 0 < noise <= 0.2
    js.coherent_set(NET, obs, *LIMITS, noise)
    with pytest.raises(ValueError, match="would reconcile"):
        js.coherent_set(NET, obs, *LIMITS, 0.9 * noise)


def test_infection_from_nowhere_cannot_be_reconciled():
    with pytest.raises(ValueError, match="node 1 at row 1.*No noise bound"):
        js.coherent_set(js.Network([0], [1], 0.1, 0.5), js.Observations([[0, 0], [0, 0.5]]), 0, 1)


def test_refusals():
    obs = js.Observations(VALUES)
    for arguments, words in [
        ((js.Observations(np.ones((2, 6)), "counts"), 0, 1), "needs prevalence"),
        ((obs, 1, 0), "at least beta_low"),
        ((obs, 0, 1, 5), "noise is 5"),
        ((js.Observations(VALUES, step=10), 0, 1), "step of at most"),
    ]:
        with pytest.raises(ValueError, match=words):
            js.coherent_set(NET, *arguments)
