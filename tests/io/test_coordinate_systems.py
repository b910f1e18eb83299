"""One slope gives one rate, under any coordinate system and unit of height."""

import numpy as np
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxspread as js

rasterio = pytest.importorskip("rasterio")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# Each system, with the longitudes and latitudes at which people use it.
SYSTEMS = {
    "EPSG:4326": (-170, 170, -70, 70),
    "EPSG:3857": (-170, 170, -70, 70),
    "EPSG:6933": (-170, 170, -60, 60),  # equal-area, so cells are far from square on the ground
    "ESRI:54008": (-120, 120, -60, 60),  # MODIS's sinusoidal, whose axes are not at right angles
    "EPSG:32610": (-126, -120, 30, 60),
    "EPSG:2227": (-123, -118, 36, 39),  # in US survey feet
    "EPSG:5070": (-124, -70, 25, 49),
    "EPSG:3035": (-9, 30, 36, 68),  # northing first
    "EPSG:3413": (-160, 160, 60, 75),
    "EPSG:4807": (-3, 7, 43, 50),  # in grads from Paris
}
METRES = {"metre": 1.0, "ft": 0.3048}
GROUND = pyproj.Geod(ellps="WGS84")
SHARE = st.floats(0, 1)


@pytest.mark.parametrize("crs", SYSTEMS)
@settings(settings.get_profile("seeded"), max_examples=3)
@given(place=st.tuples(SHARE, SHARE), grade=st.floats(0.1, 0.5), unit=st.sampled_from([*METRES]))
def test_one_slope_gives_one_rate(tmp_path, crs, place, grade, unit):
    west, east, south, north = SYSTEMS[crs]
    lon, lat = west + place[0] * (east - west), south + place[1] * (north - south)
    project = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    x, y = project(lon, lat)
    side = np.hypot(*np.subtract(project(*GROUND.fwd(lon, lat, 0, 30)[:2]), (x, y)))
    columns, rows = np.meshgrid(np.arange(3) + 0.5, np.arange(3) + 0.5)
    lons, lats = project(x + side * columns.ravel(), y - side * rows.ravel(), direction="INVERSE")
    # A plane that rises towards the north-east.
    bearing, _, away = GROUND.inv(np.full(9, lon), np.full(9, lat), lons, lats)
    height = 500 + grade * away * np.cos(np.radians(bearing - 60))
    placed = {"crs": crs, "transform": rasterio.Affine(side, 0, x, 0, -side, y), "count": 1}
    for name, values in {"f.tif": np.ones(9), "z.tif": height / METRES[unit]}.items():
        with rasterio.open(
            tmp_path / name, "w", width=3, height=3, dtype="float64", **placed
        ) as out:
            out.write(values.reshape(3, 3), 1)
            out.units = (unit,)
    net = js.read_landscape(tmp_path / "f.tif", None, tmp_path / "z.tif").network.to_scipy()
    for neighbour in (1, 3, 5, 7):
        run = GROUND.inv(lons[4], lats[4], lons[neighbour], lats[neighbour])[2]
        pair = js.build_landscape(np.ones((1, 2)), None, [height[[4, neighbour]]], cell_size=run)
        assert net[4, neighbour] == pytest.approx(pair.network.to_scipy()[0, 1], rel=5e-3)
