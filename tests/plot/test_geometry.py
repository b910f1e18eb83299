import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr

import jaxspread as js
from jaxspread.plot.lattice import Lattice, borders, find_lattice
from jaxspread.plot.layout import layout


def drawn(land, cut):
    net = land.network
    lines, money = borders(Lattice.of(land), net.source[cut], net.target[cut], np.ones(cut.sum()))
    return {tuple(sorted(map(tuple, line.tolist()))) for line in lines}, money


def test_a_cut_round_a_block_is_its_outline_and_nothing_else():
    land = js.build_landscape(np.ones((6, 7)))
    inside = np.zeros((6, 7), bool)
    inside[2:4, 1:4] = True
    cut = inside.flat[land.network.target] & ~inside.flat[land.network.source]
    lines, money = drawn(land, cut)
    level = {((x, y), (x + 1, y)) for x in (1, 2, 3) for y in (2, 4)}
    upright = {((x, y), (x, y + 1)) for x in (1, 4) for y in (2, 3)}
    assert lines == level | upright
    assert money.sum() == pytest.approx(cut.sum())


def test_a_lone_diagonal_brackets_the_cell_that_it_protects():
    land = js.build_landscape(np.ones((3, 3)))
    lines, _ = drawn(land, (land.network.source == 0) & (land.network.target == 4))
    assert lines == {((1, 1), (1.5, 1)), ((1, 1), (1, 1.5))}


def test_no_money_is_lost_on_any_edges():
    random, lattice = np.random.default_rng(0), Lattice.of(js.build_landscape(np.ones((4, 5))))
    for count in (0, 1, 10, 300):
        money = random.random(count)
        lines, shown = borders(lattice, *random.integers(0, 20, (2, count)), money)
        assert len(lines) == len(shown) and shown.sum() == pytest.approx(money.sum())


@pytest.mark.parametrize(
    "saved",
    [
        lambda xy: xy,
        lambda xy: xy * [30, 25] + [500_015, 5_700_000],
        lambda xy: np.round(xy / 120 + [-115.3, 51.6], 4),
        lambda xy: (xy / 3).astype(np.float32),
    ],
)
def test_a_lattice_is_found_in_any_order_and_with_holes(saved):
    row, column = np.divmod(np.random.default_rng(1).permutation(9 * 14), 14)
    row, column = row[column != 5][:100], column[column != 5][:100]
    positions = saved(np.column_stack([column, 8 - row]))
    lattice = find_lattice(js.Network([], [], 1, 1, n=100, positions=positions))
    assert lattice.shape == (9, 14)
    assert (lattice.row == row).all() and (lattice.column == column).all()
    a, _, c, _, e, f = lattice.transform
    centres = np.column_stack([a * (column + 0.5) + c, e * (row + 0.5) + f])
    np.testing.assert_allclose(centres, positions, atol=0.02 * a, rtol=0)


def test_other_positions_are_no_lattice():
    random = np.random.default_rng(2)
    grid = np.column_stack(np.divmod(np.arange(100), 10))
    for ends, positions in [
        (([], []), random.random((100, 2))),
        (([], []), grid // 2),
        (([], []), grid * [1, 0]),
        (([], []), np.column_stack([np.arange(100), random.permutation(100)])),
        (random.integers(0, 100, (2, 200)), grid),
    ]:
        assert find_lattice(js.Network(*ends, 1, 1, n=100, positions=positions)) is None


@pytest.mark.parametrize("side", [5, 28])
def test_a_layout_recovers_the_shape_of_a_grid(side):
    graph = nx.grid_2d_graph(side, side)
    first, again = (layout(js.Network.from_networkx(graph, 1, 1).graph) for _ in range(2))
    assert spearmanr(pdist(first), pdist(np.array(graph.nodes))).statistic > 0.95
    assert (first == again).all()


def test_components_keep_apart_and_no_node_hides_another():
    parts = [nx.star_graph(8), nx.complete_graph(5), *[nx.path_graph(k) for k in (1, 2, 3)] * 35]
    points = layout(js.Network.from_networkx(nx.disjoint_union_all(parts), 1, 1).graph)
    assert pdist(points).min() > 0.2
    owner = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    for k in range(len(parts)):
        low, high = points[owner == k].min(0), points[owner == k].max(0)
        assert not ((points[owner != k] >= low) & (points[owner != k] <= high)).all(1).any()
