import numpy as np
import pytest

import jaxspread as js
from jaxspread.allocation.baselines.downstream import downstream_protection
from jaxspread.allocation.baselines.strips import strips
from jaxspread.allocation.treatments import Treatments
from jaxspread.risk.objectives.expected_cost import ExpectedCost
from tests.support.fires import arrivals

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WEST, EAST = (js.Wind(speed_kmh=35, from_degrees=point) for point in (265, 85))
COLUMN = np.indices((12, 20))[1]


def spruce(fuel=None, wind=WEST, **options):
    fuel = np.full(COLUMN.shape, 2) if fuel is None else fuel
    return js.build_landscape(fuel, wind=wind, cell_size=200, fire_model="fbp", **options)


def test_burn_probability_mixes_ignitions_and_scenarios_by_their_weights():
    weather = [js.Weather(WEST, weight=3), js.Weather(EAST)]
    outbreak = np.zeros(COLUMN.shape)
    outbreak[3, 8], outbreak[8, 11] = 0.2, 0.1
    land = spruce(wind=weather, outbreak=outbreak, cost=1 + COLUMN)
    object.__setattr__(land, "model", js.Front(noise=0))
    exact = sum(
        weight * chance * (arrivals(land.network.replace(beta=rates), start) <= 1)
        for rates, weight in zip(land.scenarios, (0.75, 0.25), strict=True)
        for start, chance in ((68, 2 / 3), (171, 1 / 3))
    )
    fires = js.burn(land, 1.0, runs=20_000)
    np.testing.assert_allclose(fires.probability, exact, atol=0.015)
    assert fires.hectares.mean() == pytest.approx(4 * fires.probability.sum())
    assert fires.loss.mean() == pytest.approx(fires.probability @ land.cost)


def test_a_fire_needs_a_length_that_the_weather_was_read_for():
    with pytest.raises(ValueError, match="how many hours"):
        js.burn(spruce())
    with pytest.raises(ValueError, match="later weather was left out"):
        js.burn(spruce(wind=js.Wind(speed_kmh=[5, 40], from_degrees=0), hours=1), 2)


def test_no_edge_jumps_a_bought_break_in_any_scenario(tmp_path):
    land = spruce(wind=[WEST, EAST], outbreak=1.0 * (COLUMN == 0))
    line = (COLUMN == 9).ravel()
    assert np.abs(land.network.target % 20 - land.network.source % 20).max() > 3
    beyond = COLUMN.ravel() >= 9
    assert js.burn(land, 50, runs=20).probability[beyond].min() > 0
    assert not js.burn(Treatments(land).apply(line), 50, runs=20).probability[beyond].any()
    saved = js.load(js.save(tmp_path / "land.npz", land))
    for groups in (js.Groups.cells(saved.network), Treatments(saved).resources.groups):
        left = land.network.replace(beta=land.network.beta * (groups.edges @ line == 0))
        assert np.isinf(arrivals(left, 0)[beyond]).all()
    np.testing.assert_array_equal(js.burn(saved, 1, runs=50).loss, js.burn(land, 1, runs=50).loss)


def test_treating_gives_the_fires_of_a_map_with_that_fuel():
    strip = (COLUMN == 9) | (COLUMN == 10)
    land = spruce(outbreak=1.0 * (COLUMN == 0))
    for fuel, code in (("D-1", 11), (None, 101), ("Non-fuel", 101)):
        treated = Treatments(land, fuel=fuel).apply(strip)
        drawn = spruce(np.where(strip, code, 2), outbreak=1.0 * (COLUMN == 0))
        np.testing.assert_allclose(treated.fuel, drawn.fuel)
        times = [arrivals(one.network, 100) for one in (treated, drawn)]
        np.testing.assert_allclose(*times, rtol=0.02)


def test_the_search_sees_a_change_of_fuel_as_the_fire_model_does():
    land = spruce()
    sites = Treatments(land, stands=1 + COLUMN // 5, fuel="D-1")
    exact = sites.apply(COLUMN // 5 == 2).network.beta
    seen = land.network.beta * (1 - sites.efficacy) ** sites.resources.groups.edges[:, 2].toarray()
    heading = land.network.target - land.network.source == 1
    assert exact[heading].min() < land.network.beta[heading].min() / 4
    np.testing.assert_allclose(seen[heading], exact[heading], rtol=0.03)


def test_stands_are_priced_by_the_fuel_that_may_be_treated():
    fuel = np.array([[2, 2, 102, 2], [2, 11, 2, 2]])
    stands, price = [[5, 5, 8, 8], [5, 5, 8, np.nan]], [[10, 20, 0, 1], [30, 40, 2, 0]]
    with pytest.warns(UserWarning, match="1 cell with fuel lie"):
        sites = Treatments(spruce(fuel), stands=stands, price=price, untreatable=fuel == 11)
    assert sites.site.tolist() == [0, 0, -1, 1, 0, -1, 1, -1]
    groups = sites.resources.groups
    assert (groups.labels, groups.price.tolist()) == ((5, 8), [4 * 60, 4 * 3])
    with pytest.warns(UserWarning, match="would not slow fire in 1 cell"):
        assert Treatments(spruce(fuel), fuel="C-7").site[5] == -1
    with pytest.raises(ValueError, match="price is 0 in 1 cell"):
        Treatments(spruce(fuel), price=price)


@pytest.mark.parametrize("seed", range(5))
def test_downstream_protection_is_greedy_on_the_trees(seed):
    random = np.random.default_rng(seed)
    parent = [-1, *(random.integers(max(k - 4, 0), k) for k in range(1, 40))]
    cost, price = random.uniform(1, 2, (2, 40))
    net = js.Network(parent[1:], range(1, 40), 1.0, 0.0)
    goal = ExpectedCost(cost, np.arange(40) == 0, js.Front(0), until=100)

    def burned(closed):
        alive = [True]
        for node in range(1, 40):
            alive.append(alive[parent[node]] and node not in closed)
        return cost @ alive

    expected, left = [], 5.0
    while options := [
        (gain / price[k], k)
        for k in range(1, 40)
        if price[k] <= left and (gain := burned(expected) - burned([*expected, k])) > 0
    ]:
        expected.append(max(options)[1])
        left -= price[expected[-1]]
    assert downstream_protection(net, goal, js.Groups.cells(net, price), 5).tolist() == expected


def test_strips_hold_and_take_in_a_lake():
    fuel = np.where((COLUMN == 11) & (np.indices(COLUMN.shape)[0] > 3), 102, 2)
    land = spruce(fuel)
    site = np.where(land.burnable, np.arange(fuel.size), -1)
    first = next(strips(land.network.graph, site, np.ones(fuel.size), 6, 1.0 * land.burnable))
    after = Treatments(land).apply(np.isin(site, first))
    assert len(first) == 4
    assert np.isinf(arrivals(after.network, 0)[COLUMN.ravel() > 11]).all()
