"""The GPU's path, as far as it can be tried without one."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxspread as js
from bench import a100
from jaxspread.dynamics.execution.host import launcher_for
from jaxspread.dynamics.outbreaks import gpus
from jaxspread.dynamics.outbreaks.launch import Threads
from tests.support.small_outbreaks import COST, INITIAL, NET, run
from tests.support.stand_in_gpu import StandIn, as_if_on

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("model", ["sis", js.Compartments(0.5, 1.0), js.Front()])
def test_gpus_give_the_hosts_runs(model, monkeypatch):
    monkeypatch.setattr(gpus, "_FIRST_ROOM", 1)  # Runs outgrow their room, and start again.
    options, heard = {"model": model, "runs": 1001, "immune": 0.1, "record": True}, []
    cards = StandIn(20_000), StandIn(), StandIn()
    with as_if_on(*cards):
        far = run(progress=lambda *counts: heard.append(counts), **options)
    near = run(method="queue", **options)
    assert far.method == "queue" and heard[-1] == (1001, 1001)
    assert cards[0].threads < 50 and cards[1].threads == 334
    for ours, theirs in zip(jax.tree.leaves(far), jax.tree.leaves(near), strict=True):
        assert_array_equal(ours, theirs)
    if model == "sis":
        with as_if_on(*cards):
            onward = run(NET, near.state, runs=None)
        assert_array_equal(
            onward.infected, run(NET, near.state, runs=None, method="queue").infected
        )


@pytest.mark.parametrize(
    ("model", "until"),
    [("sir", np.inf), ("sir", 2.0), ("sis", 2.0), (js.Compartments(0.5, 1.0), 2.0)],
)
def test_gpus_give_the_hosts_gradients(model, until):
    goal, want = js.ExpectedCost(COST, INITIAL, model, until), ["rates", "cost", "nodes", "reached"]
    far = goal.sampler(NET, launcher=gpus.Gpus([StandIn(), StandIn()])).sample(
        range(5, 500), want=want
    )
    for ours, theirs in zip(far, goal.sampler(NET).sample(range(5, 500), want=want), strict=True):
        if theirs is not None:
            assert_allclose(ours, theirs, rtol=1e-12, atol=1e-12)


def test_waits_do_not_grow_with_the_events_or_the_runs():
    waits = []
    for until, runs in [(1.0, 100), (300.0, 100), (1.0, 50_000)]:
        with as_if_on(card := StandIn(100_000)):
            run(NET.replace(delta=0.1), times=[until], runs=runs)
        waits.append(card.waits)
    assert waits[0] == waits[1] and waits[2] <= waits[0] + 7 <= 40


def test_a_gpu_without_its_package_falls_back_to_the_host_and_says_so(monkeypatch):
    monkeypatch.setattr(gpus, "drivers_for", lambda devices: [])
    card = SimpleNamespace(platform="gpu", device_kind="A100", process_index=0)
    with pytest.warns(UserWarning, match=r"use the CPU, not the A100.*jaxspread\[gpu\]"):
        assert isinstance(launcher_for([card], None, False), Threads)


SIMULATED = """
import sys, warnings, numpy as np, jaxspread as js
from jaxspread.dynamics.outbreaks.cuda import CudaDriver
from jaxspread.dynamics.outbreaks.gpus import Gpus
from tests.dynamics.test_gpu import sampled
warnings.simplefilter("ignore")  # The hash wraps round, which NumPy reports.
np.save(sys.argv[1], sampled(Gpus([CudaDriver(0)], 2**22)))
"""


def sampled(launcher):
    found = []
    for model, until in [("sir", np.inf), (js.Front(), 2.0), ("sis", 2.0)]:
        sampler = js.ExpectedCost(COST, INITIAL, model, until).sampler(NET, launcher=launcher)
        sample = sampler.sample(70, want=["rates", "nodes"])
        found.append(np.r_[sample.cost, sample.log_beta, sample.log_delta, sample.node_gain])
    return found


@pytest.mark.slow
def test_the_cuda_driver_and_kernels_in_numbas_simulator(tmp_path):
    settings = os.environ | {"NUMBA_ENABLE_CUDASIM": "1", "PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", SIMULATED, tmp_path / "found"], env=settings, check=True)
    assert_allclose(np.load(tmp_path / "found.npy"), sampled(None), rtol=1e-5, atol=1e-9)


@pytest.mark.slow
@pytest.mark.skipif(not a100.available(), reason='needs pip install ".[gpu]", but no GPU')
def test_the_hot_paths_compile_for_an_a100():
    done = subprocess.run(
        [sys.executable, "-m", "bench.a100"], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0 and done.stdout.count("kernel") == 7, done.stderr
