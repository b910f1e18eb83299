import numpy as np
import pytest

from jaxspread.network.fire.cell_graph import line
from jaxspread.network.fire.fbp import FBP
from jaxspread.network.fire.rothermel import Rothermel
from jaxspread.network.fire.spread_rates import SpreadRates
from jaxspread.network.fire.weather import Weather, Wind
from jaxspread.network.landscape import build_landscape
from tests.support import fires

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WEST = Wind(speed_kmh=30, from_degrees=262)


def spruce(shape=(9, 9), wind=WEST, **options):
    fuel = np.full(shape, 2.0) if isinstance(shape, tuple) else shape
    return build_landscape(fuel, wind=wind, **{"cell_size": 100, "fire_model": "fbp"} | options)


@pytest.mark.parametrize("seed", range(2))
def test_every_fbp_fuel_agrees_with_cffdrs(seed):
    np.testing.assert_allclose(fires.against_cffdrs(np.random.default_rng(seed)), 1, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_every_fuel_model_agrees_with_behave(seed):
    pytest.importorskip("pyrothermel")
    ours, theirs = fires.against_behave(np.random.default_rng(seed))
    assert (theirs[:, 0] > 0).sum() > 30
    np.testing.assert_allclose(ours, theirs, rtol=0.02, atol=1e-6)


@pytest.mark.parametrize(("code", "kmh", "ratio"), [(2, 20, 2.57), (31, 20, 4.42), (31, 0, 1.0)])
def test_fbp_flanks_follow_the_published_length_to_breadth(code, kmh, ratio):
    land = fires.on_a_plane([code], "fbp", Wind(speed_kmh=kmh, from_degrees=180), 0, 0)
    head, side, back = (fires.speeds(land, point)[0] for point in (0, 2, 4))
    # The half chord through a point on the long axis of an ellipse.
    assert np.sqrt(head * back) / side == pytest.approx(ratio, abs=0.01)


@pytest.mark.parametrize("ratio", [1, 2.5, 5, 8])
@pytest.mark.parametrize("heading", [0, 107, 225])
def test_even_fuel_burns_the_ellipse_at_any_cell_size(ratio, heading):
    burned = []
    for cells in (50, 100):
        land, start, ellipse = fires.even_fuel(ratio, heading, cells)
        burned.append((fires.arrivals(land.network, start) <= 1).sum() * land.hectares)
        assert burned[-1] == pytest.approx(ellipse, rel=0.15)
    assert burned[1] == pytest.approx(burned[0], rel=0.1)


def test_eight_neighbours_are_not_enough():
    land, start, ellipse = fires.even_fuel(4, 107, 50, neighbours=8)
    assert np.bincount(land.network.source).max() == 8
    assert (fires.arrivals(land.network, start) <= 1).sum() * land.hectares < ellipse / 2


def test_lines_cover_the_cells_under_them():
    along = (np.arange(100_000) + 0.5) / 100_000
    for step in [(0, 1), (1, 1), (-1, 3), (5, -2), (-14, -1), (7, 9)]:
        cells, counts = np.unique(np.round(along[:, None] * step), axis=0, return_counts=True)
        sampled = dict(zip(map(tuple, cells.astype(int).tolist()), counts / 1e5, strict=True))
        assert dict(line(step)) == pytest.approx(sampled, abs=1e-4)


@pytest.mark.parametrize("barrier", [102, np.nan])
def test_no_edge_jumps_a_river(barrier):
    fuel = np.full((21, 21), 31.0)
    fuel[:, 10] = barrier
    net = spruce(fuel).network
    assert np.abs(net.target % 21 - net.source % 21).max() > 4
    reached = np.isfinite(fires.arrivals(net, 10 * 21)).reshape(21, 21)
    assert reached[:, :10].all() and not reached[:, 10:].any()


def test_a_long_edge_is_slowed_by_the_fuel_under_it():
    rates = np.full((15, 30), 10.0)
    model = SpreadRates(heading=90, length_to_breadth=6)
    times = []
    for strip in (10.0, 0.1):
        rates[:, 15] = strip
        land = build_landscape(rates, cell_size=60, fire_model=model)
        times.append(fires.arrivals(land.network, 7 * 30).reshape(15, 30)[:, -1].min())
    assert times == pytest.approx([2.9, 2.8 + 10])


def test_only_fuel_and_valued_cells_count():
    fuel, values = np.array([[2.0, 102, 2], [2, 101, np.nan]]), [[1, 0, 1], [1, 900, 0]]
    plain = spruce(fuel, cell_size=50)
    assert plain.cost.tolist() == [0.25, 0, 0.25, 0.25, 0, 0]
    assert plain.outbreak.tolist() == [1 / 3, 0, 1 / 3, 1 / 3, 0, 0]
    assert set(plain.network.target) == set(spruce(fuel, cost=7).network.target) == {0, 3}
    town = spruce(fuel, cost=values).network
    assert 4 in town.target and 4 not in town.source and 1 not in town.target


def test_ignitions_without_fuel_are_named():
    fuel = np.array([[2.0, 102, 2]])
    with pytest.warns(UserWarning, match=r"1 cell with an ignition cannot burn.*column 1"):
        assert spruce(fuel, outbreak=[[1, 1, 0]]).outbreak.tolist() == [1, 0, 0]
    with pytest.raises(ValueError, match="no other"):
        spruce(fuel, outbreak=[[0, 1, 0]])


def test_scenarios_share_edges_and_keep_their_own_rates():
    gusts = Weather(Wind(speed_kmh=[10, 40], from_degrees=90, interval=0.5), ffmc=[88, 93])
    land = spruce(wind=[gusts, Weather(WEST, weight=3)])
    assert land.weights.tolist() == [0.25, 0.75]
    assert (land.scenarios.shape[:2], land.network.interval, land.hours) == ((2, 2), 0.5, 1.0)
    alone = spruce(wind=Weather(Wind(speed_kmh=40, from_degrees=90), ffmc=93)).network.to_scipy()
    later = land.network.replace(beta=land.scenarios[0, 1], interval=None).to_scipy()
    assert later[40, 39] == pytest.approx(alone[40, 39], rel=1e-6)
    assert spruce(wind=gusts, hours=0.4).network.snapshots == 1


def test_a_reduced_season_keeps_each_kind_of_weather_with_its_weight():
    random = np.random.default_rng(0)
    points = random.permutation([270] * 12 + [45] * 6 + [150] * 2)
    winds = [Wind(speed_kmh=25 + random.normal(), from_degrees=p + random.normal()) for p in points]
    with pytest.warns(UserWarning, match="Kept 3 of the 20"):
        season = spruce(wind=winds, scenarios=3).season
    kept = sorted((float(w.wind.from_degrees), w.weight) for w in season.weather)
    np.testing.assert_allclose(kept, [(45, 0.3), (150, 0.1), (270, 0.6)], rtol=0.03)


@pytest.mark.parametrize("model", ["cellular", "fbp", "rothermel"])
def test_each_cell_takes_its_own_wind(model):
    east = np.arange(8) >= 4
    winds = np.where(east, 90.0, 270.0) * np.ones((3, 1)), 270, 90
    mixed, left, right = (
        spruce(
            np.ones((3, 8)), Wind(speed_ms=3, from_degrees=w), fire_model=model
        ).network.to_scipy()
        for w in winds
    )
    assert (mixed[9, 10], mixed[13, 14]) == pytest.approx((left[9, 10], right[13, 14]))
    assert left[9, 10] > 2 * right[13, 14]


def test_defaults_are_named_and_settings_replace_them():
    with pytest.warns(UserWarning, match="FFMC of 90.*60% cured.*Spotting"):
        default = spruce(np.full((2, 2), 31.0))
    dry = spruce(np.full((2, 2), 31.0), fire_model=FBP(curing=100))
    assert dry.fuel / default.fuel == pytest.approx(np.full((2, 2), 1 / 0.2))
    bare, leafy = (spruce(np.full((2, 2), 60.0), fire_model=FBP(green=g)) for g in (False, True))
    np.testing.assert_array_equal(bare.fuel, spruce(np.full((2, 2), 40.0)).fuel)
    np.testing.assert_array_equal(leafy.fuel, spruce(np.full((2, 2), 50.0)).fuel)
    with pytest.warns(UserWarning, match="cut to 1"):
        build_landscape(np.full((2, 2), 5.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spruce(cell_size=None), "cell_size in metres"),
        (lambda: spruce(np.array([[2.0, 9, 9]])), r"Code 9 \(2 cells\) is no FBP"),
        (lambda: spruce(np.array([[101.0]])), "No cell of the map has fuel"),
        (lambda: spruce(fuel_factors={2: "GR2"}), "'GR2' is no FBP fuel type"),
        (lambda: spruce(wind=Wind(speed_kmh=999, from_degrees=0)), "999 km/h is impossible"),
        (lambda: spruce(base_rate=2), "base_rate has no effect"),
        (lambda: spruce(fire_model="rates"), "wind has no effect"),
        (lambda: spruce(fire_model="cellular", wind=[WEST, WEST]), "takes one Wind"),
        (lambda: spruce(wind=Wind(speed_ms=np.ones((2, 2)), from_degrees=0)), "same cells"),
        (lambda: spruce(fire_model=Rothermel(moisture=[30, 30, 30, 99, 99])), "in this weather"),
        (lambda: Rothermel(moisture=[0.06, 0.07, 0.08, 0.6, 0.9]), "five percentages"),
        (lambda: Weather(WEST, ffmc=[90, 91]), "the wind has no rows"),
        (
            lambda: spruce(wind=None, fire_model=SpreadRates(heading=1.57, length_to_breadth=2)),
            "look like radians",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
