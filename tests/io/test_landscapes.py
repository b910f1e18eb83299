import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxspread as js
from jaxspread.io import read_wind
from jaxspread.io.messages import FileError

pytestmark = pytest.mark.filterwarnings("ignore::jaxspread.io.messages.FileNote")

HEAD = "ncols 3\nnrows 2\nxllcorner 500\nyllcorner 900\ncellsize 100\nNODATA_value -9999\n"
FUEL = HEAD + "1 2 -9999\n2 2 1\n"
FACTORS = {1: 1.4, 2: 1.0}
GRID = [[1.4, 1, np.nan], [1, 1, 1.4]]


@pytest.mark.parametrize(
    "text",
    [
        FUEL,
        FUEL.upper().replace("\n", "\r\n").encode("utf-16"),
        HEAD + "1 2\n-9999 2 2\n1",
        "1,2,\n2,2,1\n",
        "Fuel map\n1;2;NA\n2;2;1\n",
        ",0,1,2\n0,1,2,\n1,2,2,1\n",
        '"V1" "V2" "V3"\n"1" 1 2 NA\n"2" 2 2 1\n',
    ],
)
def test_grids_agree(file, text):
    np.testing.assert_array_equal(js.read_landscape(file(text), FACTORS).fuel, GRID)


@settings(settings.get_profile("seeded"), max_examples=60)
@given(
    shape=st.tuples(st.integers(2, 6), st.integers(2, 6)),
    seed=st.integers(0, 99),
    form=st.sampled_from([" ", ",", ";", "\t", "esri"]),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_grid_comes_back(file, shape, seed, form, mark, encoding):
    random = np.random.default_rng(seed)
    grid = np.where(random.random(shape) < 0.2, np.nan, random.uniform(0.01, 0.99, shape).round(2))
    grid[0, 0] = 0.5
    esri, mark = form == "esri", "." if form == "," else mark
    text = "\n".join((" " if esri else form).join(map(str, row)) for row in grid.tolist())
    text = text.replace(".", mark).replace("nan", "-9999" if esri else "NA")
    head = "nrows {}\nncols {}\ncellsize 1\n".format(*shape) * esri
    np.testing.assert_array_equal(
        js.read_landscape(file((head + text).encode(encoding))).fuel, grid
    )


def test_an_empty_side_is_not_dropped_in_silence(file):
    with pytest.warns(UserWarning, match="1 empty column"):
        js.read_landscape(file(",1,2\n,2,2\n,1,1\n"), FACTORS)
    with pytest.raises(FileError, match="lists no ignition"):
        js.read_landscape(file(FUEL), FACTORS, outbreak=file("x,y\n", "i.csv"))


def test_nodata_passes_nothing_on_and_costs_nothing(file):
    land = js.read_landscape(file(FUEL), file("code;factor\n1;1,4\n2;1\n", "f.csv"), cost=5)
    assert land.cost.tolist() == [5, 5, 0, 5, 5, 5]
    assert 2 not in {*land.network.source, *land.network.target}
    assert land.network.positions[0].tolist() == [550, 1050]


def test_layers_must_line_up(file):
    fuel, heights = file(FUEL, "fuel.asc"), HEAD + "0 10 20\n0 10 20\n"
    same = heights.replace("100", "100.000000").replace("xllcorner 500", "xllcenter 550")
    read = js.read_landscape(fuel, FACTORS, file(same, "h.asc"))
    built = js.build_landscape(GRID, elevation=[[0, 10, 20]] * 2, cell_size=100)
    np.testing.assert_allclose(read.network.beta, built.network.beta)
    others = {
        "origin": heights.replace("500", "600"),
        "cell size": heights.replace("100", "50"),
        "shape": "0,1\n0,1\n",
    }
    for what, text in others.items():
        with pytest.raises(FileError, match=f"h.asc has the {what}.*fuel.asc"):
            js.read_landscape(fuel, FACTORS, file(text, "h.asc"))


def test_refusals(file):
    with pytest.raises(FileError, match="line 1, column 1: 'about 1'"):
        js.read_landscape(file("about 1,2,2\n1,1,1\n1,1,1\n"), FACTORS)
    with pytest.raises(FileError, match="line 4: an empty row"):
        js.read_landscape(file("1,2\n1,1\n,\n1,1\n"), FACTORS)
    with pytest.raises(FileError, match=r"code 2 \(3 cells\)"):
        js.read_landscape(file(FUEL), {1: 1})
    with pytest.raises(FileError, match="declares 2 x 3 cells, but holds 5"):
        js.read_landscape(file(FUEL[:-2]), FACTORS)
    with pytest.raises(FileError, match="line 8, column 2: 'x'"):
        js.read_landscape(file(FUEL.replace("2 2 1", "2 x 1")), FACTORS)
    with pytest.raises(FileError, match="p.csv, row 2, column 1: outbreak is 2"):
        js.read_landscape(file(FUEL), FACTORS, outbreak=file("0,0,0\n2,0,0\n", "p.csv"))


@pytest.mark.parametrize("text", ["Year,Ncell\n1,5\n", "x,y\n640,990\n"])
def test_ignition_lists(file, text):
    land = js.read_landscape(file(FUEL), FACTORS, outbreak=file(text, "i.csv"))
    assert land.outbreak.tolist() == [0, 0, 0, 0, 1, 0]


def test_forecast(file):
    weather = file("time,Speed (km/h),direction\n13:00,36,W\n14:00,18,E\n16:00,0,N\n", "w.csv")
    land = js.read_landscape(file(FUEL), FACTORS, wind=weather)
    for beta, (speed, point) in zip(
        land.network.beta, [(10, 270), (5, 90), (5, 90), (0, 0)], strict=True
    ):
        steady = js.build_landscape(GRID, wind=js.Wind(speed_ms=speed, from_degrees=point))
        np.testing.assert_allclose(beta, steady.network.beta)
    unitless = file("speed,direction\n36,90\n", "w.csv")
    with pytest.raises(FileError, match="does not give the unit"):
        read_wind(unitless)
    assert read_wind(unitless, speed_kmh="speed").speed_ms == pytest.approx(10)


def test_dogrib(data):
    whole, corner = data / "dogrib", data / "dogrib-corner"
    table = whole / "fbp_lookup_table.csv"
    land = js.read_landscape(
        whole / "Forest.asc", table, whole / "elevation.asc", whole / "Weather.csv"
    )
    assert (land.network.n, land.network.snapshots, np.isnan(land.fuel).sum()) == (79_611, 8, 324)
    with pytest.raises(FileError, match="slope.asc has the shape 20 x 20.*Forest.asc has 40 x 40"):
        js.read_landscape(corner / "Forest.asc", table, corner / "slope.asc")
