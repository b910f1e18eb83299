import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from jaxspread.network.generators import generate_landscape
from jaxspread.network.landscape import FUEL_FACTORS, Wind, build_landscape

NORTHEASTERLY = Wind(speed_ms=4, from_degrees=45)


def rates(network, snapshot=None):
    beta = network.beta if snapshot is None else network.beta[snapshot]
    return dict(
        zip(zip(network.source.tolist(), network.target.tolist(), strict=True), beta, strict=True)
    )


@pytest.mark.parametrize(("folder", "city"), [("wildfire-paper", 0.0), ("wildfire-authors", 0.5)])
def test_rates_equal_the_published_ones_on_their_oblong_cells(data, folder, city):
    codes = np.loadtxt(data / "wildfire-paper/grids/Vegetation.csv", delimiter=",")
    edges = np.loadtxt(data / folder / "edges.csv", delimiter=",", skiprows=1)
    network = build_landscape(
        codes, FUEL_FACTORS | {4: city}, wind=NORTHEASTERLY, cell_size=(40 / 39, 25 / 24)
    ).network
    np.testing.assert_array_equal(network.source, edges[:, 0])
    np.testing.assert_array_equal(network.target, edges[:, 1])
    np.testing.assert_allclose(network.beta, edges[:, 2], rtol=1e-12)


def test_rates_follow_the_formula_cell_by_cell():
    random = np.random.default_rng(0)
    fuel, level = random.uniform(0.1, 1.4, (4, 5)), random.uniform(0, 20, (4, 5))
    wind = Wind(speed_kmh=18, from_degrees=250)
    found = rates(build_landscape(fuel, elevation=level, wind=wind, cell_size=30).network)
    expected = {}
    for a in np.ndindex(4, 5):
        for b in np.ndindex(4, 5):
            north, east = a[0] - b[0], b[1] - a[1]
            if max(abs(north), abs(east)) == 1:
                run = math.hypot(north, east)
                along = (
                    east * math.sin(math.radians(70)) + north * math.cos(math.radians(70))
                ) / run
                slope = math.degrees(math.atan((level[b] - level[a]) / (30 * run)))
                rate = 0.5 * fuel[a] * math.exp(0.225 + 0.655 * (along - 1) + 0.078 * slope)
                rate *= 2 * (math.sqrt(2) - 1) if run > 1 else 1
                expected[a[0] * 5 + a[1], b[0] * 5 + b[1]] = min(rate, 1)
    assert found == pytest.approx(expected, rel=1e-12)
    assert max(found.values()) == 1


def test_a_forecast_gives_one_snapshot_per_wind():
    forecast = Wind(speed_ms=[4, 9], from_degrees=[45, 270], interval=2.0)
    network = build_landscape(np.ones((3, 3)), wind=forecast).network
    later = build_landscape(np.ones((3, 3)), wind=Wind(speed_ms=9, from_degrees=270)).network
    assert network.interval == 2.0
    assert rates(network, 1) == rates(later)
    assert rates(network, 1)[4, 5] > rates(network, 1)[4, 3]


def test_cells_off_the_map_have_no_edges_or_cost_and_bare_cells_pass_nothing_on():
    landscape = build_landscape([[1, np.nan, 0, 1]], cost=[[1, np.nan, 3, 4]], outbreak=0.5)
    assert set(rates(landscape.network)) == {(3, 2)}
    assert landscape.cost.tolist() == [1, 0, 3, 4]
    assert landscape.outbreak.tolist() == [0.5, 0, 0.5, 0.5]
    np.testing.assert_array_equal(landscape.grid(landscape.cost), [[1, np.nan, 3, 4]])


def test_positions_are_cell_centres():
    plain = build_landscape(np.ones((2, 3)))
    assert plain.network.positions[[0, 5]].tolist() == [[0, 1], [2, 0]]
    placed = build_landscape(np.ones((2, 3)), transform=(100, 0, 5000, 0, -100, 9000))
    assert placed.network.positions[[0, 5]].tolist() == [[5050, 8950], [5250, 8850]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build_landscape([[1, 7, 7]], {1: 1.0}), r"code 7 \(2 cells\)"),
        (lambda: build_landscape([[1, -1]]), r"fuel\[0, 1\] is -1"),
        (lambda: build_landscape([[1, 1]], outbreak=[[0, 2]]), r"outbreak\[0, 1\] is 2"),
        (lambda: build_landscape([[1, 1]], elevation=[[0], [2]]), r"elevation has shape \(2, 1\)"),
        (lambda: build_landscape([[1, 1]], wind=(4, 45)), "speed_ms"),
        (lambda: build_landscape([[1, 1]], cell_size=0), "above 0"),
        (lambda: Wind(from_degrees=0), "speed_ms or as speed_kmh"),
        (lambda: Wind(speed_ms=[1, 2], from_degrees=[0, 1, 2]), "one entry per forecast time"),
        (lambda: generate_landscape(10**6, 10**6), "past the limit"),
        (lambda: generate_landscape(0, 5), "rows must be"),
    ],
)
def test_wrong_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (5, 6), (25, 40), (90, 60)])
def test_generated_landscapes_have_a_city_and_finite_risk(shape):
    landscape = generate_landscape(*shape, seed=1)
    net = landscape.network
    assert landscape.shape == shape
    assert landscape.cost.max() == 1
    spread = sp.csc_array((net.beta, (net.source, net.target)), shape=(net.n, net.n))
    # A positive solution for a positive right side proves that the discount beats the growth rate.
    assert np.all(
        spsolve(sp.diags_array(3.5 + net.delta, format="csc") - spread, np.ones(net.n)) > 0
    )


def test_the_seed_fixes_the_landscape():
    first, again, other = (generate_landscape(20, 20, seed) for seed in (3, 3, 4))
    np.testing.assert_array_equal(first.network.beta, again.network.beta)
    assert not np.array_equal(first.fuel, other.fuel)
