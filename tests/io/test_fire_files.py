import json

import numpy as np
import pytest

import jaxspread as js
from jaxspread.io.geography import write_polygons
from jaxspread.io.messages import FileError
from jaxspread.io.weather import read_weather
from jaxspread.network.fire.spread_rates import SpreadRates

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HEAD = "ncols 3\nnrows 2\nxllcorner 500000\nyllcorner 5700000\ncellsize 100\n"
UTM = (30, 0, 5e5, 0, -30, 4.4e6)
RAMP = np.tile([100.0, 103, 106], (3, 1))


@pytest.fixture
def tif(tmp_path):
    rasterio = pytest.importorskip("rasterio")

    def write(name, values, transform=UTM, crs="EPSG:32610", unit=None, names=None, **options):
        bands = np.reshape(values, (-1, *np.shape(values)[-2:])).astype(float)
        shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
        placed = {"crs": crs, "transform": transform and rasterio.Affine(*transform)}
        with rasterio.open(
            tmp_path / name, "w", dtype="float64", **shape, **placed, **options
        ) as out:
            out.write(bands)
            out.units = (unit,) * len(bands)
            out.descriptions = names or (None,) * len(bands)
        return tmp_path / name

    return write


DEGREE, FOOT = 30 / 111_195, 0.3048


@pytest.mark.parametrize("model", ["cellular", "fbp"])
@pytest.mark.parametrize(
    ("heights", "transform", "crs", "unit"),
    [
        (RAMP, (2 * DEGREE, 0, 10, 0, -DEGREE, 60), "EPSG:4326+3855", None),
        (RAMP / FOOT, UTM, "EPSG:32610", "ft"),
        (RAMP / FOOT, UTM, "EPSG:26910+6360", None),
        (RAMP, (30 / FOOT, 0, 6e6, 0, -30 / FOOT, 2e6), "EPSG:2227", "metre"),
        (RAMP / FOOT, (30 / FOOT, 0, 6e6, 0, -30 / FOOT, 2e6), "EPSG:2227", None),
        (RAMP, (60, 0, 0, 0, -60, 8_399_738), "EPSG:3857", None),
        (RAMP[:, ::-1], (-30, 0, 5e5, 0, -30, 4.4e6), "EPSG:32610", None),
    ],
)
def test_slopes_and_distances_are_in_ground_metres(tif, model, heights, transform, crs, unit):
    files = (
        tif("f.tif", np.ones((3, 3)), transform, crs),
        tif("z.tif", heights, transform, crs, unit),
    )
    read = js.read_landscape(files[0], None, files[1], fire_model=model)
    built = js.build_landscape(np.ones((3, 3)), None, RAMP, cell_size=30, fire_model=model)
    np.testing.assert_allclose(read.network.beta, built.network.beta, rtol=5e-3)


@pytest.mark.parametrize("void", [-9999, 32767, -32768, -999, 9999, -3.4028235e38])
def test_an_impossible_height_is_a_void(tif, void):
    heights = np.full((3, 3), 100.0)
    heights[1, 1] = void
    with pytest.warns(UserWarning, match="read as no data"):
        land = js.read_landscape(tif("f.tif", np.ones((3, 3))), None, tif("z.tif", heights))
    np.testing.assert_allclose(land.network.beta, js.build_landscape(np.ones((3, 3))).network.beta)


def test_a_band_is_chosen_by_number_or_name(tif):
    path = tif("all.tif", [RAMP, np.full((3, 3), 102)], names=("Elevation", "FBFM40"))
    land = js.read_landscape(f"{path}#fbfm40", None, f"{path}#1", fire_model="rothermel")
    built = js.build_landscape([[102] * 3] * 3, None, RAMP, cell_size=30, fire_model="rothermel")
    np.testing.assert_allclose(land.network.beta, built.network.beta)
    for name in (path, f"{path}#3"):
        with pytest.raises(FileError, match=r"2 bands \('Elevation', 'FBFM40'\).*all.tif#1"):
            js.read_landscape(name)


def test_a_world_file_places_a_tiff(tif, tmp_path):
    path = tif("f.tif", np.ones((2, 2)), None, None)
    (tmp_path / "f.tfw").write_text("30\n0\n0\n-30\n1015\n1985\n")
    assert js.read_landscape(path).transform == (30, 0, 1000, 0, -30, 2000)


def test_lookup_tables_name_fuel_types(file):
    table = "grid_value, name, fuel_type\n1,a,M-1 (25 PC)\n2,b,O-1a\n3,c,Non-fuel\n4,unused,Peat\n"
    own = js.read_landscape(file(HEAD + "1 2 3\n1 1 2"), file(table, "t.csv"), fire_model="fbp")
    standard = js.read_landscape(file(HEAD + "425 31 101\n425 425 31"), fire_model="fbp")
    np.testing.assert_array_equal(own.network.beta, standard.network.beta)
    with pytest.raises(FileError, match="t.csv, line 5, column 'fuel_type': 'Peat' is no FBP"):
        js.read_landscape(file(HEAD + "1 2 3\n1 1 4"), file(table, "t.csv"), fire_model="fbp")
    with pytest.raises(FileError, match=r"No fuel type for code 7 \(1 cell\)"):
        js.read_landscape(file(HEAD + "1 2 3\n1 1 7"), file(table, "t.csv"), fire_model="fbp")
    table = file("code,fuel_type\n1,GR2\n2,TL3\n3,NB8\n", "t.csv")
    assert js.read_landscape(file(HEAD + "1 2 3\n1 1 1"), table).fuel[0].tolist() == [1, 0.4, 0]


def test_scenarios_come_from_a_column_or_a_folder(file, tmp_path):
    rows = ["13:00,20,250,90,80", "13:30,25,260,91,80"], ["23:30,5,90,85,40", "00:00,9,80,84,40"]
    header = "time,WS,WD,FFMC,BUI"
    (tmp_path / "season").mkdir()
    for number, own in zip((2, 10), rows, strict=True):
        (tmp_path / "season" / f"Weather{number}.csv").write_text("\n".join([header, *own]))
    mixed = [f"{name},{own[k]}" for k in (0, 1) for name, own in zip("ab", rows, strict=True)]
    for path in (tmp_path / "season", file("\n".join([f"Scenario,{header}", *mixed]), "w.csv")):
        with pytest.warns(UserWarning, match="km/h") as notes:
            one, other = read_weather(path)
        assert len(notes) == 1 and one.hours == other.hours == 1
        np.testing.assert_allclose(other.wind.speed_ms * 3.6, [5, 9])
        assert one.dryness["ffmc"].tolist() == [90, 91]


def test_weather_columns(file):
    text = "scenario,probability,Wind (mph),dir,m1h,m10h,m100h,herbaceous,woody,DMC,DC\n"
    (only,) = read_weather(file(text + "a,0.2,10,SW,4,5,6,50,80,64,535\n", "w.csv"))
    assert (only.weight, float(only.wind.speed_ms)) == (0.2, pytest.approx(4.4704))
    assert only.dryness["moisture"].tolist() == [4, 5, 6, 50, 80]
    assert only.dryness["bui"] == pytest.approx(99, abs=0.5)  # as in the Dogrib record


def test_times_that_repeat_or_could_be_either_way(file):
    head = "Instance,datetime,WS,WD\n"
    with pytest.warns(UserWarning, match="rows are taken in order"):
        wind = js.read_wind(
            file(head + "A,12/04/25 14:00,18,155\nA,12/04/25 14:00,36,170", "w.csv")
        )
    assert wind.speed_ms.tolist() == [5, 10]
    with pytest.raises(FileError, match="day or the month"):
        read_weather(file(head + "A,01/04/25 14:00,18,1\nA,02/04/25 14:00,36,1", "w.csv"))
    with pytest.raises(FileError, match="line 4: the times start again"):
        read_weather(file(head + "A,13:00,1,1\nA,14:00,1,1\nA,13:00,1,1", "w.csv"))


def test_wind_grids_of_another_cell_size(file):
    coarse = "ncols 2\nnrows 1\nxllcorner 500000\nyllcorner 5700000\ncellsize 200\n"
    grids = {"speed_kmh": file(coarse + "10 30", "v.asc"), "from_degrees": 270}
    fuel = file(HEAD + "2 2 2\n2 2 2")
    weather = file("WS,WD,FFMC,BUI\n5,0,93,80\n", "w.csv")
    land = js.read_landscape(fuel, wind=weather, wind_grids=grids, fire_model="fbp")
    for column, kmh in ((1, 10), (2, 30)):
        even = file(f"WS,WD,FFMC,BUI\n{kmh},270,93,80\n", "w.csv")
        expected = js.read_landscape(fuel, wind=even, fire_model="fbp").fuel[0, 0]
        assert land.fuel[0, column] == pytest.approx(expected)
    grids["speed_kmh"] = file(coarse.replace("500000", "400000") + "10 30", "v.asc")
    with pytest.raises(FileError, match="v.asc does not cover"):
        js.read_landscape(fuel, wind_grids=grids, fire_model="fbp")


@pytest.mark.parametrize("text", [HEAD + "0 8 0\n0 0 4", "Year,Ncell\n1,2\n2,6\n3,2\n"])
def test_ignitions_are_a_density(file, text):
    land = js.read_landscape(file(HEAD + "2 " * 6), outbreak=file(text, "i.csv"), fire_model="fbp")
    assert land.outbreak.tolist() == [0, 1, 0, 0, 0, 0.5]


def test_rates_from_another_program(file):
    model = SpreadRates(
        heading=file(HEAD + "90 90 -9999\n90 90 90", "d.asc"), length_to_breadth=2, rate_unit="ch/h"
    )
    land = js.read_landscape(file(HEAD + "10 10 0\n10 10 10"), fire_model=model)
    assert land.network.to_scipy()[0, 1] == pytest.approx(10 * 20.1168 / 100)
    assert 2 not in land.network.target


@pytest.mark.parametrize("lonlat", [True, False])
def test_polygons_have_holes_and_the_right_place(tif, tmp_path, lonlat):
    path = tif("f.tif", np.ones((3, 5)), (100, 0, 5e5, 0, -100, 300), "EPSG:32631")
    land = js.read_landscape(path, lonlat=lonlat)
    area = np.array([[0, 0, 0, -1, 1], [0, -1, 0, -1, -1], [0, 0, 0, -1, 1]])
    path = write_polygons(tmp_path / "p.geojson", land, area, [{"a": 0}, {"a": 1}])
    content = json.loads(path.read_text())
    ring, parts = (feature["geometry"] for feature in content["features"])
    assert (ring["type"], parts["type"], "crs" in content) == (
        "Polygon",
        "MultiPolygon",
        not lonlat,
    )
    outer, hole = map(np.array, ring["coordinates"])
    # Zone 31 has its false easting at 3 degrees east, and its origin on the equator.
    np.testing.assert_allclose(outer.min(0), (3, 0) if lonlat else (5e5, 0), atol=1e-7)
    signed = [x[:-1] @ y[1:] - x[1:] @ y[:-1] for x, y in ((r - r[0]).T for r in (outer, hole))]
    assert signed[0] / signed[1] == pytest.approx(-9, rel=1e-3) and signed[0] > 0
