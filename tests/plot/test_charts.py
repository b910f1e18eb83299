import os
import subprocess
import sys

import numpy as np
import pytest

import jaxspread as js

pytestmark = pytest.mark.filterwarnings("error")


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_band_holds_the_stated_share_of_runs(made_runs):
    runs = made_runs(np.arange(101)[:, None] * [1, 2], np.zeros(3))
    figure = js.plot.outbreak({"_a": runs, r"$\b{$": runs}, level=0.8, time_unit="weeks")
    ax = figure.axes[0]
    assert ax.lines[0].get_ydata().tolist() == [50, 100]
    corners = {tuple(point) for point in ax.collections[0].get_paths()[0].vertices.round(9)}
    assert corners == {(0, 10), (0, 90), (1, 20), (1, 180)}
    assert legend(figure) == ["_a: mean", r"$\b{$: mean", "Middle 80% of runs"]
    assert ax.get_xlabel() == "Time (weeks)" and figure._repr_png_().startswith(b"\x89PNG")


def test_a_curve_is_sorted_and_says_where_it_has_no_value():
    figure = js.plot.risk_curve(([2, 0, 3, 1], [0.5, np.inf, np.nan, 1]))
    np.testing.assert_equal(figure.axes[0].lines[0].get_ydata(), [np.nan, 1, 0.5, np.nan])
    assert legend(figure) == ["Infinite risk", "No plan at this budget"]
    low, high = js.plot.risk_curve(([0, 1], [0.3, -0.2])).axes[0].get_ylim()
    assert low < -0.2 and high > 0.3
    with pytest.raises(ValueError, match="one length"):
        js.plot.risk_curve(([1, 2], [1]))


def test_the_total_of_a_fit_compares_like_with_like(fitted):
    figure = js.plot.fit(fitted, forecast=fitted.forecast(3, runs=50))
    seen, expected, ahead = (line.get_ydata() for line in figure.axes[0].lines)
    values = fitted.observations.values
    assert seen[4] == values[4, :2].sum() and np.isnan(seen[7])
    assert expected[3] == pytest.approx(fitted.expected[4, :2].sum()) and len(ahead) == 3
    names = [ax.get_title("left") for ax in figure.axes[1:]]
    assert names == [fitted.network.labels[k] for k in (2, 0, 1)]
    figure.draw_without_rendering()
    ticks = figure.axes[1].get_xticklabels()
    assert ticks[0].get_text() == "$w1$" and not any(tick.get_parse_math() for tick in ticks)
    assert len(js.plot.fit(fitted, "_first").axes) == 2
    with pytest.raises(ValueError, match="no node 'first'"):
        js.plot.fit(fitted, ["first"])


def test_the_control_trace_shows_risk_bound_and_money(trace):
    risk, infected, spent = js.plot.control(trace).axes
    np.testing.assert_equal(
        [line.get_ydata() for line in risk.lines[:2]], [trace.risk, trace.bound]
    )
    np.testing.assert_equal(infected.lines[0].get_ydata(), trace.infected)
    np.testing.assert_allclose(spent.lines[0].get_ydata(), 0.5 * np.arange(1, 9), rtol=1e-3)


@pytest.mark.parametrize(
    "name, start", [("a.PNG", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")]
)
def test_save_takes_the_format_from_the_name(tmp_path, name, start):
    path = js.plot.save(js.plot.risk_curve(([0, 1], [2, 1])), tmp_path / "new" / name)
    assert path.read_bytes().startswith(start) and os.listdir(path.parent) == [name]


def test_a_failed_save_leaves_the_earlier_file(tmp_path):
    figure, path = js.plot.risk_curve(([0, 1], [2, 1])), tmp_path / "a.png"
    with pytest.raises(ValueError, match=r"\.png, \.svg or \.pdf"):
        js.plot.save(figure, tmp_path / "a.txt")
    path.write_bytes(b"earlier")
    figure.text(0, 0, r"$\nonsense{$")
    with pytest.raises(ValueError, match="nonsense"):
        js.plot.save(figure, path)
    assert path.read_bytes() == b"earlier" and os.listdir(tmp_path) == ["a.png"]


def test_matplotlib_loads_late_and_keeps_its_settings(tmp_path):
    script = """
import sys, jaxspread as js
net = js.Network([0], [1], 1, 1)
assert "matplotlib" not in sys.modules
import matplotlib
before = dict.copy(matplotlib.rcParams)
js.plot.save(js.plot.nodes(net, [1, 2]), "a.svg")
assert dict.copy(matplotlib.rcParams) == before and "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
