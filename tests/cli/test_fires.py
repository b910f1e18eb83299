import csv
import json

import numpy as np
import pytest

import jaxspread as js
from jaxspread.cli import main

ROW, COLUMN = np.indices((9, 15))
# Two forests of 7 columns, and between them a river with a ford of two cells.
FUEL = np.where((COLUMN == 7) & (ROW != 3) & (ROW != 4), 102, 2)
FORD = [3 * 15 + 7, 4 * 15 + 7]
SEASON = "fuel.asc --fire-model fbp --weather weather.csv --until 9 --runs 2000"
PLAN = f"allocate {SEASON} --effort 0.2"


def grid(name, values):
    head = "ncols 15\nnrows 9\nxllcorner 500000\nyllcorner 5700000\ncellsize 20\nNODATA_value -9999"
    np.savetxt(name, np.broadcast_to(values, FUEL.shape), "%g", header=head, comments="")


def rows(name):
    with open(name, encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSPREAD_CACHE", "off")
    grid("fuel.asc", FUEL)
    (tmp_path / "weather.csv").write_text(
        "scenario,WS,WD,FFMC,BUI\na,20,270,92,80\nb,15,80,92,80\n"
    )

    def run(line, code=0):
        status = main([*line.split(), "--json"])
        found = json.loads(capsys.readouterr().out)
        assert status == code, found
        return found

    return run


def test_a_plan_closes_the_ford_and_every_file_says_so(cli):
    rasterio = pytest.importorskip("rasterio")
    names = ("p.csv", "p.cell2fire.csv", "p.tif", "p.geojson", "p.npz", "p.html")
    outs = " ".join(f"--out {name}" for name in names)
    found = cli(f"{PLAN} --budget-ha 0.08 --price-ha 5000 --crs EPSG:32611 {outs}")
    # In nine hours a fire burns all that it can reach: 128 cells, or 63 once the ford is closed.
    before, after = found["outcomes"]
    assert before["hectares"] == pytest.approx(128 * 0.04)
    assert after["hectares"] == pytest.approx(
        126 / 128 * 63 * 0.04, abs=3 * after["hectares_error"]
    )
    assert (found["hectares_treated"], found["spent"], found["breaks"]) == (0.08, 400, 1)
    assert [int(row["node"]) for row in rows("p.csv")] == FORD
    with open("p.cell2fire.csv") as file:
        assert file.read() == "Year,Ncell\n1,53,68\n"
    with rasterio.open("p.tif") as image:
        bands = dict(zip(image.descriptions, image.read(), strict=True))
    assert np.flatnonzero(bands["treated"]).tolist() == FORD
    assert bands["expected_loss_with_plan"].sum() == pytest.approx(after["hectares"])
    assert not bands["burn_probability_no_plan"][FUEL == 102].any()
    with open("p.geojson") as file:
        (feature,) = json.load(file)["features"]
    assert np.allclose(feature["geometry"]["coordinates"][0], (-117, 51.45), atol=0.01)
    with open("p.html") as file:
        assert "Hectares treated" in file.read()
    for name in ("p.npz", "p.csv", "p.cell2fire.csv", "p.tif#treated"):
        assert cli(f"simulate {SEASON} --crs EPSG:32611 --plan {name}")["outcomes"] == [
            before,
            after,
        ]


def test_prices_masks_stands_and_values_steer_the_plan(cli):
    grid("town.asc", np.where(COLUMN > 11, 1000, 0))
    grid("lit.asc", COLUMN < 3)
    grid("stands.asc", COLUMN + 1)
    grid("reserve.asc", COLUMN == 7)
    grid("price.asc", np.where(COLUMN == 5, 100, 1000))
    options = "--cost town.asc --outbreak lit.asc --stands stands.asc --untreatable reserve.asc"
    found = cli(f"{PLAN} {options} --price-ha price.asc --budget 100 --out p.csv")
    assert {row["stand"] for row in rows("p.csv")} == {"6"}
    assert (found["spent"], found["risk"], found["risk_without_plan"]) == (36, 0, 27_000)


def test_a_change_of_fuel_slows_fire_and_is_checked_on_that_fuel(cli):
    short = "--until 0.2 --treat-as D-1"
    found = cli(f"{PLAN} {short} --budget-ha 10% --connect 0.5 --out p.csv")
    treated = np.isin(ROW * 15 + COLUMN, [int(row["node"]) for row in rows("p.csv")])
    grid("fuel.asc", np.where(treated, 11, FUEL))
    (drawn,) = cli(f"simulate {SEASON} --until 0.2")["outcomes"]
    assert treated.sum() == 12 and found["averted_in_each_fire"][0]["low"] > 0
    assert found["risk"] == pytest.approx(drawn["hectares"], rel=0.03)


@pytest.mark.slow
def test_the_rules_of_fire_planners_are_compared(cli):
    found = cli(f"{PLAN} --budget 2 --compare")
    risks = {row["method"]: row["risk"] for row in found["baselines"]}
    assert risks["this plan"] <= risks["downstream protection"] < risks["random"]
    assert risks["this plan"] <= risks["parallel strips"] < risks["random"]


def test_a_lake_of_the_cellular_model_is_not_counted(cli):
    grid("fuel.asc", np.where(COLUMN > 9, 5, 1))
    grid("cost.asc", np.where(COLUMN > 9, ROW == 0, 1))
    for option, burned in (("", set()), ("--cost cost.asc", {10})):
        cli(f"simulate fuel.asc --start-at 3,8 --runs 50 {option} --out b.csv")
        reached = {int(row["node"]) for row in rows("b.csv") if float(row["ever_no_plan"])}
        assert {node for node in reached if node % 15 > 9} == burned


def test_a_plan_that_lets_fire_into_a_lake_is_still_taken(cli):
    grid("fuel.asc", np.where(COLUMN > 9, 5, 1))
    land = js.read_landscape("fuel.asc")
    assert land.network.beta[~land.burnable[land.network.target]].any()
    js.save("plan.npz", js.allocate(land.network, js.Risk(1, 1, 5.0), js.Resources(1e-3), 1.0))
    cli("simulate fuel.asc --start-at 3,8 --runs 50 --plan plan.npz --out b.csv")
    reached = {int(row["node"]) for row in rows("b.csv") if float(row["ever_with_plan"])}
    assert len(reached) > 1 and all(node % 15 <= 9 for node in reached)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (PLAN, "Give one of --budget-ha"),
        (f"{PLAN} --budget-ha lots", "such as 2%"),
        (f"{PLAN} --budget 2 --moisture D1L1", "--moisture has no effect without"),
        (f"{PLAN} --budget 2 --aggregate max", "--aggregate has no effect"),
        (f"{PLAN} --budget 2 --start-at 0,7", "cannot burn"),
        (f"{PLAN} --budget 2 --treat-as GR1", "no FBP fuel type"),
        (f"{PLAN} --budget 2 --treat-as D-1 --out p.cell2fire.csv", "only slow fire"),
        ("simulate fuel.asc --fire-model fbp", "Give --until"),
        ("simulate fuel.asc --fire-model fbp --wind-kmh v.asc --wind-from W", "no such file"),
        ("allocate fuel.asc --fuel-factors 2=1,102=0 --budget-ha 1", "without --fire-model"),
    ],
)
def test_refusals(cli, line, message):
    assert message in cli(line, 2)["message"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_on_a_large_map_the_search_is_no_worse_than_straight_lines():
    wind = js.Wind(speed_kmh=30, from_degrees=260)
    land = js.build_landscape(np.full((60, 120), 2), wind=wind, cell_size=100, fire_model="fbp")
    sites, goal = (
        js.Treatments(land),
        js.ExpectedCost(land.cost, land.outbreak, land.model, until=6),
    )
    plan = js.allocate(
        land.network, goal, sites.resources, budget=180, solver=js.Search(effort=0.1)
    )
    lines = np.isin(np.indices(land.shape)[1], (30, 60, 90))
    ours, ruled = (js.burn(sites.apply(one), 6, runs=3000).hectares.mean() for one in (plan, lines))
    assert ours < 1.05 * ruled
