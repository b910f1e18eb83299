"""The package where an optional part is absent."""

import math
import sys

import pytest

import jaxspread as js


@pytest.mark.parametrize("absent", ["cvxpylayers", "diffcp"])
def test_without_diffcp_only_its_own_solver_is_lost(monkeypatch, absent):
    monkeypatch.setitem(sys.modules, absent, None)
    problem = js.Network([0], [1], 0.5, 0.3), js.Risk(1, 1), js.Resources(0.01)
    with pytest.raises(ImportError, match="left out on Windows.*Leave solver out"):
        js.AllocationLayer(*problem, solver=js.CvxpyLayers())
    with pytest.raises(ImportError, match="left out on Windows"):
        js.allocate(*problem, 1.0, solver=js.CvxpyLayers())
    assert js.AllocationLayer(*problem)(1.0).beta.item() == pytest.approx(0.5 / math.e, rel=1e-3)
