"""Bad input is refused with its cause and remedy."""

import re

import jax
import numpy as np
import pytest

import jaxspread as js
from jaxspread.dynamics.runs import State
from tests.support.small_outbreaks import BETA, INITIAL, NET, run

CHANGING = NET.replace(beta=[BETA, BETA], periodic=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": [0, 2, 0, 0]}, r"initial\[1\] is 2"),
        ({"initial": [0, 1]}, "one entry per node"),
        ({"initial": State(np.ones((2, 4)), np.ones((2, 4))), "runs": 2}, "than a node holds"),
        ({"initial": State(np.ones((2, 4)), np.zeros((2, 4)))}, "leave runs out"),
        ({"times": [0, 2, 1]}, r"times\[2\]"),
        ({"times": [0, np.nan]}, r"times\[1\] is nan"),
        ({"times": []}, "one or more"),
        ({"start": 1}, r"times\[0\] is 0, but must be finite and at least 1"),
        ({"runs": 0}, "runs must be a whole number"),
        ({"runs": 10**12}, "runs x times"),
        ({"model": "seir"}, "'sis', 'sir'"),
        ({"key": "seven"}, "key must be"),
        ({"key": np.zeros((3, 2), np.uint32)}, "key must be"),
        ({"step": 1}, "largest beta, 1.5. The longest step that works is 0.666666;"),
        ({"step": 1e-9}, "use a longer step"),
        ({"discount": 0.9}, "give step"),
        ({"discount": 0.9, "discount_rate": 1, "step": 0.1}, "not both"),
        ({"discount_rate": 1, "cost": None}, "no cost to discount"),
        ({"method": "sweep"}, "use frontier or thinning"),
        ({"devices": 99}, "JAX_NUM_CPU_DEVICES"),
        ({"memory": 100}, "Raise memory"),
        ({"progress": "yes"}, "progress must be"),
        ({"net": CHANGING}, "no interval"),
        ({"net": CHANGING.replace(interval=1), "step": 0.3}, "Use step=0.25"),
        ({"net": CHANGING.replace(interval=1e-9)}, "net.average"),
        ({"net": NET.replace(population=[1, 2.5, 1, 1])}, r"population\[1\], 2.5, is not a whole"),
        ({"net": NET.replace(population=1e9)}, "use mean_field"),
        ({"net": NET.replace(population=4e8)}, "give a step"),
    ],
)
def test_simulate_refuses(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "ode", "step": 0.1}, "leave step out"),
        ({"form": "product"}, "needs a step"),
        ({"removed": 0.0}, "Nobody is removed"),
        ({"model": "sir", "removed": 0.5}, "at most 1"),
        ({"model": "sir", "removed": 0.0, "form": "linear"}, "leave removed out"),
    ],
)
def test_mean_field_refuses(options, message):
    with pytest.raises(ValueError, match=message):
        js.mean_field(NET, INITIAL, [1], **options)


def test_the_longest_step_that_is_named_works():
    net = NET.replace(beta=np.full(7, 1.1))
    with pytest.raises(ValueError, match="sum of rates into a node, 3.3") as error:
        js.mean_field(net, INITIAL, [1], step=0.5)
    longest = float(re.search(r"works is ([\d.]+)", str(error.value))[1])
    assert longest == pytest.approx(1 / 3.3, rel=1e-5)
    assert js.mean_field(net, INITIAL, [1], step=longest).max() <= 1


def test_runs_have_no_gradient():
    with pytest.raises(TypeError, match="Differentiate mean_field"):
        jax.grad(lambda beta: run(NET.replace(beta=beta)).mean_cost)(BETA)
