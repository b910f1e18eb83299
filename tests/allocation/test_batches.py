"""A batch that is shared among processes, with warm starts, equals its items one by one."""

import os
import subprocess
import sys
import time
import warnings
from functools import partial

import jax
import numpy as np
import pytest

import jaxspread as js
from jaxspread.allocation.convex import screening
from jaxspread.allocation.gradients import batch, host, workers

LAND = js.generate_landscape(18, 20)
RISK = js.Risk(LAND.cost, LAND.outbreak, 4.0)
BUDGETS = np.array([5.0, 4.0, 4.2, 5.5])


@pytest.fixture
def two(monkeypatch):
    monkeypatch.setenv("JAXSPREAD_PROCESSES", "2")
    monkeypatch.setattr(batch, "_LEAST_SHARE", 1e-9)
    workers._woken(1)[1].result()


def counted(monkeypatch, holder, name):
    calls, function = [], getattr(holder, name)
    monkeypatch.setattr(holder, name, lambda *a: calls.append(function(*a)) or calls[-1])
    return calls


@pytest.mark.parametrize("tied", [False, True])
def test_values_and_gradients_equal_those_of_single_solves(two, monkeypatch, tied):
    resources = js.Resources(1e-4, groups=js.Groups.cells(LAND.network) if tied else None)
    curve = js.risk_curve(LAND.network, RISK, resources, BUDGETS)
    layer = js.AllocationLayer(LAND.network, RISK, resources)
    solves, resumed = (
        counted(monkeypatch, host, "solve_sharp"),
        counted(monkeypatch, screening, "_resumed"),
    )
    risks, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda b: layer(b).risk)))(BUDGETS)
    np.testing.assert_allclose(risks, curve.risk, rtol=1e-5)
    np.testing.assert_allclose(-slopes, curve.marginal_value, rtol=1e-4)
    assert len(solves) == 2 and (tied or resumed[0].ok)


def test_an_error_in_a_workers_share_reaches_the_caller_whole(two):
    layer = js.AllocationLayer(LAND.network, RISK, js.Resources(1e-4), throw=True)
    with pytest.raises(js.AllocationError, match="cannot be met") as raised:
        jax.vmap(lambda cap: layer(risk_cap=cap).spent)(np.array([0.05, 1e-9]))
    assert raised.value.least_risk > 1e-9


def after_the_worker_is_busy():
    """A worker answers in turn, so by now it has been sent its task."""
    workers._woken(1)[1].result()


def test_warnings_come_back_and_a_dead_worker_costs_nothing(two):
    noisy = partial(warnings.warn, "from afar")
    with pytest.warns(UserWarning, match="from afar"):
        workers.shared([after_the_worker_is_busy, noisy], [False, False])
    assert workers.shared([after_the_worker_is_busy, os.getpid], [False, False])[1] != os.getpid()

    home = os.getpid()

    def dies_elsewhere():
        return "done" if os.getpid() == home else os._exit(1)

    for _ in range(2):
        assert workers.shared([partial(time.sleep, 0.3), dies_elsewhere], [False] * 2)[1] == "done"


CHILD = """
import multiprocessing
from jaxspread.allocation.gradients import workers

def work():
    workers._woken(1)[1].result()

if __name__ == "__main__":
    child = multiprocessing.get_context("spawn").Process(target=work)
    child.start()
    child.join()
    print(child.exitcode)
"""


@pytest.mark.slow
def test_a_child_of_multiprocessing_ends_without_waiting_for_idle_workers(tmp_path):
    (tmp_path / "child.py").write_text(CHILD)
    command = [sys.executable, tmp_path / "child.py"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=workers._IDLE - 10)
    assert (done.stdout, done.stderr) == ("0\n", "")


def test_a_bad_number_of_processes_is_refused(monkeypatch):
    monkeypatch.setenv("JAXSPREAD_PROCESSES", "all")
    with pytest.raises(ValueError, match="whole number"):
        workers.processes()
