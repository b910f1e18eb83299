import equinox as eqx
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.text import Text

import jaxspread as js
from jaxspread.plot import style

pytestmark = pytest.mark.filterwarnings("error")


def colour_at(figure, panel, x, y):
    """The colour that a reader sees at a point, in the map's own coordinates."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    across, up = figure.axes[panel].transData.transform((x, y))
    return pixels[int(len(pixels) - up), int(across), :3] / 255


def headings(figure):
    return [ax.get_title("left") for ax in figure.axes if ax.get_title("left")]


def legend(figure):
    return [text.get_text() for box in figure.legends for text in box.get_texts()]


@pytest.mark.parametrize("kind", ["landscape", "rotated", "lattice", "graph"])
def test_a_value_shows_at_the_position_of_its_node(kind):
    transform = (80, 30, 4e5, 30, -80, 5e6) if kind == "rotated" else (100, 0, 4e5, 0, -50, 5e6)
    land = js.build_landscape(np.ones((4, 6)), transform=transform)
    net = land.network
    if kind == "graph":
        net = net.replace(
            positions=net.positions + np.random.default_rng(0).uniform(0, 20, (24, 2))
        )
    figure = js.plot.nodes(net if kind in ("lattice", "graph") else land, np.arange(24) == 7)
    assert bool(figure.axes[0].images) == (kind != "graph")
    for node, value in ((7, 1.0), (13, 0.0)):
        seen = colour_at(figure, 0, *net.positions[node])
        np.testing.assert_allclose(seen, style.HEAT(value)[:3], atol=0.02)


def test_a_cut_shows_between_its_two_cells(made_plan):
    land = js.build_landscape(np.ones((4, 6)), cell_size=100)
    net = land.network
    figure = js.plot.plan(land, made_plan(net, (net.source == 7) & (net.target == 8)))
    between = net.positions[[7, 8]].mean(0)
    np.testing.assert_allclose(colour_at(figure, 0, *between), style.MONEY(1.0)[:3], atol=0.05)
    assert colour_at(figure, 0, *net.positions[8]).min() > 0.5
    assert headings(figure) == ["Spent 1 on 1 edge"]


def test_impact_before_and_after_share_a_scale():
    land = js.generate_landscape(5, 6)
    net, risk = land.network, js.Risk(land.cost, land.outbreak)
    plan = js.allocate(net, risk, js.Resources(beta_min=1e-3), budget=2)
    figure = js.plot.impact(land, risk, plan, weighted=True)
    images = [ax.images[0] for ax in figure.axes[:2]]
    assert images[0].norm is images[1].norm
    before = np.linalg.solve(3.7 * np.eye(30) - net.to_scipy().toarray(), land.cost)
    shown = np.maximum(before * land.outbreak, images[0].norm.vmin)
    np.testing.assert_allclose(images[0].get_array().ravel(), shown, rtol=1e-5)
    assert images[1].get_array().max() == pytest.approx(plan.risk, rel=1e-5)


def test_infinite_and_missing_cells_do_not_pass_for_values():
    fuel = np.ones((4, 6))
    fuel[1, 1] = np.nan
    land, values = js.build_landscape(fuel), np.linspace(1, 2, 24)
    values[[7, 8]] = 1e9, np.inf
    figure = js.plot.nodes(land, values)
    assert figure.axes[0].images[0].norm.vmax == 2 and legend(figure) == ["Infinite"]
    missing, infinite = (colour_at(figure, 0, *land.network.positions[k]) for k in (7, 8))
    assert (missing == 1).all()
    assert np.abs(style.HEAT(np.linspace(0, 1))[:, :3] - infinite).sum(1).min() > 0.3


def test_many_stages_share_panels_and_keep_all_their_money(town, made_plan):
    net = town[0]
    edge = np.zeros((40, 8))
    edge[5:32, 2] = 1
    titles = headings(js.plot.plan(net, made_plan(net, edge)))
    assert titles == [f"Stages {k}–{k + 2}: spent 3 on 1 edge" for k in range(6, 33, 3)]
    figure = js.plot.plan(net, made_plan(net, edge[[5, 0]]))
    assert headings(figure) == ["Stage 1: spent 1 on 1 edge", "Stage 2: nothing spent"]
    assert legend(figure) == ["Earlier stages"]


def test_a_large_map_gets_a_close_view_of_what_matters(made_plan, made_runs):
    land = js.build_landscape(np.ones((120, 200)))
    net, cell = land.network, 30 * 200 + 150
    edge = 3.0 * (net.target == cell) + (net.target == 100 * 200 + 5)
    plan = js.plot.plan(land, made_plan(net, edge))
    assert headings(plan)[1] == "Inside the box: 75% of it"
    burn = js.plot.burn(land, made_runs([[1]], np.eye(1, net.n, cell)[0]))
    assert burn.get_suptitle().endswith("(part of the map)")
    for ax in (plan.axes[1], burn.axes[0]):
        assert ax.viewLim.contains(*net.positions[cell]) and ax.viewLim.width <= 60


def test_a_dense_plan_is_shaded_rather_than_drawn_line_by_line(made_plan):
    land = js.build_landscape(np.ones((150, 150)))
    ax = js.plot.plan(land, made_plan(land.network, np.ones(len(land.network.source)))).axes[0]
    assert not any(isinstance(item, LineCollection) for item in ax.collections)
    assert ax.images[1].get_array().sum() == len(land.network.source)


@pytest.mark.parametrize(
    "where",
    [
        js.Network([], [], 1, 1, n=1),
        js.Network([0, 0, 1], [0, 1, 1], 0, 1, positions=np.ones((2, 2))),
        js.Network(
            range(199), range(1, 200), 1, 1, positions=np.arange(400).reshape(-1, 2) * [1, 0]
        ),
        js.build_landscape(np.zeros((1, 1))),
        js.build_landscape(np.ones((200, 1))),
    ],
)
def test_degenerate_networks_draw(where, made_plan):
    net = getattr(where, "network", where)
    plan = made_plan(net, np.ones(len(net.source)), np.ones(net.n))
    for figure in (js.plot.nodes(where, np.zeros(net.n), plan=plan), js.plot.plan(where, plan)):
        assert style.render(figure, "png", 30).startswith(b"\x89PNG")
        assert (
            np.isfinite(figure.axes[0].viewLim.bounds).all() and figure.axes[0].viewLim.size.all()
        )


def test_names_are_drawn_as_typed(town):
    net, risk, plan = town
    figure = js.plot.plan(net, {r"$\bad{$": plan}, risk, title=r"From $1 to \frac $2")
    figure.draw_without_rendering()  # None of these would parse as mathematics.
    plain = {text.get_text() for text in figure.findobj(Text) if not text.get_parse_math()}
    assert {*net.labels[:4], r"From $1 to \frac $2"} <= plain
    assert headings(figure)[0].startswith(r"$\bad{$: ")


def test_maps_go_into_the_callers_axes(town):
    net, _, plan = town
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert js.plot.plan(net, plan, title="Mine", ax=right) is figure
    assert right.get_title("left") == "Mine" and right.has_data() and not left.has_data()
    with pytest.raises(ValueError, match="has 2 panels"):
        js.plot.plan(net, {"a": plan, "b": plan}, ax=left)


def test_a_burn_map_outlines_the_costly_cells():
    cost = np.pad(np.ones((1, 2)), ((1, 4), (3, 1)))
    land = js.build_landscape(np.ones((6, 6)), cost=cost)
    runs = js.simulate(land.network, 0.5, key=0, runs=2, times=[0.1])
    (lines,) = js.plot.burn(land, runs).axes[0].collections
    corners = {tuple(point) for segment in lines.get_segments() for point in segment.tolist()}
    assert len(lines.get_segments()) == 6
    assert corners == {(column, row) for column in (3, 4, 5) for row in (1, 2)}


def test_impact_on_populations_is_that_of_one_case():
    net = js.Network([0], [1], 0.0, 1.0, population=[10, 1000])
    figure = js.plot.impact(net, js.Risk(net.population * [1, 4], 0.0, discount_rate=1.0))
    assert figure.axes[-1].get_ylim()[1] == pytest.approx(4 / (1 + 1))


def test_mistakes_are_named(town):
    net, _, plan = town
    failed = eqx.tree_at(lambda p: p.code, plan, np.int32(2))
    batch = eqx.tree_at(lambda p: p.code, plan, np.zeros(2, int))
    for call, message in [
        (lambda: js.plot.plan(plan, net), "Landscape or a Network, not Plan"),
        (lambda: js.plot.plan(net, failed), "no plan to show.*infeasible"),
        (lambda: js.plot.plan(net, batch), "batch"),
        (lambda: js.plot.plan(js.Network(net.target, net.source, 1, 1), plan), "made for"),
        (lambda: js.plot.nodes(net, [1, 2]), r"shape \(2,\)"),
        (lambda: js.plot.nodes(net, -np.ones(6), log=True), "log=False"),
        (lambda: js.plot.nodes(net, {}), "empty"),
        (lambda: js.plot.burn(net, plan), "what simulate returns"),
        (lambda: js.plot.impact(net, js.GrowthRate(), weighted=True), "leave out weighted"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize("colours", [style.HEAT, style.MONEY])
def test_scales_darken_steadily_for_every_kind_of_vision(colours):
    light = colours(np.linspace(0, 1, 12))[:, :3] ** 2.2
    # Rough weights of red, green and blue in brightness: usual, without red cones, without green.
    for weights in ([0.21, 0.72, 0.07], [0.11, 0.81, 0.08], [0.28, 0.66, 0.06]):
        assert (np.diff(light @ weights) < 0).all()
