"""Case counts as agencies publish them."""

import datetime as dt

import numpy as np
import pytest

import jaxspread as js
from jaxspread.io.messages import FileError, FileNote

pytestmark = pytest.mark.filterwarnings("ignore::jaxspread.io.messages.FileNote")

NET = js.Network([0], [1], 1.0, 1.0, labels=["A", "B"])
NAN = np.nan


def read(path, kind="counts", **options):
    return js.read_observations(path, NET, kind, **options)


def wide(values):
    return "day,A,B\n" + "".join(f"{t},{a},{b}\n" for t, (a, b) in enumerate(values))


@pytest.mark.parametrize(
    ("header", "weeks", "last"),
    [
        ("epiyear,epiweek", [(2025, 52), (2025, 53), (2026, 1)], "2026-01-10"),
        ("epiyear,epiweek", [(2015, 51), (2015, 52), (2016, 1)], "2016-01-09"),
        ("year,week", [(2014, 52), (2014, 53), (2015, 1)], "2015-01-10"),
        ("year,week", [(2014.0, 52.0), (2014.0, 53.0), (2015.0, 1.0)], "2015-01-10"),
        ("year,week", [(2015, 52), (2015, 53), (2016, 1)], "2016-W01"),
        ("epiyear,epiweek", [(2015, 52), (2015, 53), (2016, 1)], "2016-W01"),
    ],
)
def test_cdc_and_iso_weeks(file, header, weeks, last):
    obs = read(file(f"{header},A,B\n" + "".join(f"{y},{w},3,1\n" for y, w in weeks)))
    assert obs.rows == 3 and obs.times[-1] == last
    assert "W" in last or dt.date.fromisoformat(last).strftime("%a") == "Sat"


def test_a_week_53_that_is_left_out_is_unseen_unless_the_weeks_are_cdc(file):
    path = file("year,week,A,B\n2015,51,1,2\n2015,52,1,2\n2016,1,1,2\n")
    with pytest.warns(FileNote, match="set weeks to cdc"):
        assert read(path).rows == 4
    assert read(path, weeks="cdc").rows == 3


@pytest.mark.parametrize("kind", ["counts", None])
@pytest.mark.parametrize(
    "text",
    [
        'day,A,B\n1,"1,284",2\n2,950,"12,000"\n',
        "day;A;B\n1;1.284;2\n2;950;12.000\n",
        "day;A;B\n1;1,284;2\n2;950;12,000\n",
        "day\tA\tB\n1\t1 284\t2\n2\t950\t12 000\n",
    ],
)
def test_thousands(file, text, kind):
    np.testing.assert_array_equal(read(file(text), kind).values, [[1284, 2], [950, 12000]])


def test_corrections_and_small_numbers(file):
    with pytest.warns(FileNote, match="line 3, column 'A': -2 corrects"):
        obs = read(file("day,A,B\n1,5,<5\n2,-2,≤ 2\n3,4,7\n"), None)
    np.testing.assert_array_equal(obs.values, [[5, NAN], [NAN, NAN], [4, 7]])
    np.testing.assert_array_equal(obs.below, [[0, 5], [0, 3], [0, 0]])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("level", [0.5, 20, 3000])
@pytest.mark.parametrize("growth", [-0.05, 0.0, 0.03])
def test_running_totals_are_told_from_new_cases(file, seed, level, growth):
    mean = level * np.exp(growth * np.arange(50))[:, None] * [1, 2]
    cases = np.random.default_rng(seed).poisson(mean)
    np.testing.assert_array_equal(read(file(wide(cases))).values, cases)
    totals = read(file(wide(cases.cumsum(0))), cumulative=None if level >= 20 else True)
    np.testing.assert_array_equal(totals.values[1:], cases[1:])
    assert np.isnan(totals.values[0]).all()


@pytest.mark.parametrize("dispersion", [1e-9, 0.1])
def test_large_running_totals_are_recognised(file, dispersion):
    random = np.random.default_rng(0)
    cases = random.poisson(random.gamma(1 / dispersion, 3000 * dispersion, (40, 2)))
    np.testing.assert_array_equal(read(file(wide(cases.cumsum(0)))).values[1:], cases[1:])


def test_slow_growth_that_never_falls_can_be_new_cases(file):
    mean = 1e6 * 1.03 ** np.arange(40)[:, None] * [1, 2]
    for cases in (np.random.default_rng(0).poisson(mean), (mean / 1e4).astype(int)):
        np.testing.assert_array_equal(read(file(wide(cases))).values, cases)


def test_fast_growth_is_not_taken_for_running_totals(file):
    cases = np.random.default_rng(0).poisson(500 * 1.3 ** np.arange(15)[:, None] * [1, 2])
    with pytest.warns(FileNote, match="never fall"):
        np.testing.assert_array_equal(read(file(wide(cases))).values, cases)


def test_a_column_of_running_totals_with_a_correction(file):
    path = file("day,region,cumCases\n1,A,3\n2,A,9\n3,A,8\n4,A,12\n")
    np.testing.assert_array_equal(read(path).values[:, 0], [NAN, 6, NAN, 4])
    np.testing.assert_array_equal(read(path, cumulative=False).values[:, 0], [3, 9, 8, 12])


@pytest.mark.parametrize(
    "text",
    [
        "day,region,age_group,cases\n1,A,0-59,1\n1,A,60+,2\n1,B,0-59,4\n2,A,60+,5\n2,B,60+,6\n",
        "day,Age,A,B\n1,0-59,1,4\n1,60+,2,0\n2,0-59,0,0\n2,60+,5,6\n",
        "day,sex,A,B\n1,f,1,4\n1,m,2,0\n1,Total,3,4\n2,f,0,0\n2,m,5,6\n2,Total,5,6\n",
        "region,age,2020-03-13,2020-03-14\nA,young,1,0\nA,old,2,5\nB,young,4,6\n",
    ],
)
def test_strata_are_added_up_once(file, text):
    np.testing.assert_array_equal(read(file(text)).values, [[3, 4], [5, 6]])


@pytest.mark.parametrize("kind", ["counts", None])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,A,B\n1,12.143,3\n2,13.286,2.571\n3,14,2.857\n", "look like means over 7 days"),
        ("day,A,B\n1,12.5,3\n2,13.2,2.5\n", "rates per head"),
        ("day,age,A,B\n1,0-59,1,4\n1,10-14,2,0\n", "overlap"),
        ("day,age,A,B\n1,0-59,1,4\n1,0-59,2,0\n", "already has a value"),
        ("day,A,B\n1,<500,3\n", "line 2, column 'A'.*limit from 1 to 100"),
    ],
)
def test_refusals(file, text, message, kind):
    with pytest.raises(FileError, match=message):
        read(file(text), kind)
