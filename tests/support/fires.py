"""Fire behaviour from programs other than ours, and burned areas from SciPy's shortest paths."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from jaxspread.network.fire.fuel_beds import FUEL_BEDS
from jaxspread.network.fire.spread_rates import SpreadRates
from jaxspread.network.fire.weather import Weather, Wind
from jaxspread.network.landscape import build_landscape

SIDE = 30.0
COMPASS = [(-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1)]
# Each standard grid code, with cffdrs's number for the fuel and its percentage.
FBP_FUELS = {code: (code, 50) for code in range(1, 8)}
FBP_FUELS |= {11: (8, 50), 12: (9, 50), 21: (16, 50), 22: (17, 50), 23: (18, 50)}
FBP_FUELS |= {31: (14, 50), 32: (15, 50), 40: (10, 50), 50: (11, 50), 70: (12, 35), 80: (13, 35)}
FBP_FUELS |= {425: (10, 25), 580: (11, 80), 660: (10, 60), 795: (12, 95), 810: (13, 10)}


def on_a_plane(codes, model, weather, slope, uphill):
    """Patches of 3 x 3 cells, one for each fuel, on ground that rises towards a bearing."""
    fuel = np.repeat(np.repeat([list(codes)], 3, axis=0), 3, axis=1)
    row, column = np.indices(fuel.shape) * SIDE
    heights = slope * (column * np.sin(np.radians(uphill)) - row * np.cos(np.radians(uphill)))
    return build_landscape(fuel, None, heights, weather, cell_size=SIDE, fire_model=model)


def speeds(land, point):
    """Metres a minute on the edge from the middle of each patch towards one of eight points."""
    down, across = COMPASS[point]
    middles = land.shape[1] + np.arange(1, land.shape[1], 3)
    rates = land.network.to_scipy().toarray()[middles, middles + down * land.shape[1] + across]
    return rates * SIDE * np.hypot(down, across) / 60


def against_cffdrs(random):
    """Our head and back rates over those of cffdrs for each FBP fuel, in one random weather.

    Ours are read from the edges, so the wind is turned until the fire heads along one.
    """
    from cffdrs.cffbps.python import FBP

    kmh, slope, ffmc, bui, curing = random.uniform([0, 0, 80, 75, 30], [60, 0.6, 96, 150, 100])
    point, across = random.integers(8), random.uniform(0, 360)
    ratios = []
    for code, (number, percent) in FBP_FUELS.items():
        peer = FBP()
        peer.initialize(
            *(number, 20010701, 55.0, -110.0, 0.0, 100 * slope, 180.0, kmh, across, ffmc, bui),
            **{"pc": percent, "pdf": percent, "gcf": curing, "fmc": 100.0},
            out_request=["hros", "bros", "raz"],
        )
        head, back, heading = (float(np.squeeze(part)) for part in peer.runFBP())
        turn = 45 * point - heading
        wind = Wind(speed_kmh=kmh, from_degrees=(across + turn) % 360)
        weather = Weather(wind, ffmc=ffmc, bui=bui, curing=curing)
        land = on_a_plane([code], "fbp", weather, slope, turn)
        ratios.append([speeds(land, point)[0] / head, speeds(land, point - 4)[0] / back])
    return np.array(ratios)


def against_behave(random):
    """Our rates and Behave's, in m/min, for each fuel model towards the head and eight points."""
    import pyrothermel as behave

    kmh, slope, wind_from, uphill, fine = random.uniform([0, 0, 0, 0, 2], [60, 0.8, 360, 360, 16])
    moisture = np.r_[fine + np.arange(3), random.uniform([30, 60], [130, 160])]
    weather = Weather(Wind(speed_kmh=kmh, from_degrees=wind_from), moisture=moisture)
    land = on_a_plane(FUEL_BEDS, "rothermel", weather, slope, uphill)
    ours = np.array([land.fuel[1, 1::3], *(speeds(land, point) for point in range(8))]).T
    theirs = []
    for number in FUEL_BEDS:
        # In metric units pyrothermel 0.1.4 converts heat wrongly, and spreads 2.33 times too fast.
        run = behave.PyrothermelRun(
            behave.FuelModel.from_existing(number, "us_standard"),
            behave.MoistureScenario(*moisture / 100),
            *(kmh / 1.609344, "us_standard", "ten_meter", wind_from, np.degrees(np.arctan(slope))),
            **{"aspect": (uphill + 180) % 360, "canopy_cover": 0, "canopy_height": 0},
            canopy_ratio=0,
        )
        found = [run.run_surface_fire_in_direction_of_max_spread()]
        found += [run.run_surface_fire_in_direction_of_interest(45 * point) for point in range(8)]
        theirs.append([result["spread_rate"] * 20.1168 / 60 for result in found])
    return ours, np.array(theirs)


def arrivals(net, start, factors=1.0):
    """Hours until a steady fire reaches each node; `factors` are on the crossings out of each."""
    open_ = net.beta > 0
    hours = np.broadcast_to(factors, net.n)[net.source[open_]] / net.beta[open_]
    ends = net.source[open_], net.target[open_]
    return dijkstra(sp.csr_array((hours, ends), shape=(net.n, net.n)), indices=start)


def even_fuel(length_to_breadth, heading, cells, **options):
    """A map on which an hour's ellipse is `cells` long: the landscape, ignition and hectares."""
    length, size = 1200.0, int(1.25 * cells) | 1
    eccentricity = np.sqrt(1 - length_to_breadth**-2.0)
    head = length * (1 + eccentricity) / 2 / 60
    model = SpreadRates(
        heading=heading, length_to_breadth=length_to_breadth, heading_unit="degrees"
    )
    land = build_landscape(
        np.full((size, size), head), cell_size=length / cells, fire_model=model, **options
    )
    focus = eccentricity * cells / 2 * np.exp(1j * np.radians(heading))
    start = (size // 2 + round(focus.real)) * size + size // 2 - round(focus.imag)
    return land, start, np.pi * (length / 2) ** 2 / length_to_breadth / 10_000
