import datetime as dt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxspread as js
from jaxspread.io.messages import FileError

pytestmark = pytest.mark.filterwarnings("ignore::jaxspread.io.messages.FileNote")

NET = js.Network([0], [1], 1.0, 1.0, labels=["01", "Győr"])
GAPPED = [[1, 2], [3, np.nan], [np.nan, np.nan], [0, 6]]


def read(path, **options):
    return js.read_observations(path, NET, "counts", **options)


@pytest.mark.parametrize(
    "text",
    [
        "time,Győr,01\n1,2,1\n2,,3\n4,6,0\n",
        "Cases\nDate;GYŐR;01;total\n24.01.2005;6;0;6\n03.01.2005;2;1;3\n10.01.2005;NA;3;3\n",
        "year,week,01,Győr\n2004,52,1,2\n2004,53,3,\n2005,2,0,6\n",
        "When,Cases,Cases\ntime,Győr,01\n1,2,1\n2,,3\n4,6,0\n",
        "year, week, 01, Győr, New York\n2004, 52, 1, 2, 9\n2004, 53, 3, NA, 9\n2005, 2, 0, 6, 9\n",
        "When,When,Cases,Cases\nyear,week,01,Győr\n2004,52,1,2\n2004,53,3,\n2005,2,0,6\n",
        "month,01,Győr\n2004-11,1,2\n2004-12,3,\n2005-02,0,6\n",
        "date,01,Győr\n2004-11-30,1,2\n2004-12-31,3,\n2005-02-28,0,6\n",
        ",01,Győr\n0,1,2\n1,3,\n3,0,6\n",
        "week,region,cases\n1,01,1\n1,Győr,2\n2,01,3\n4,Győr,6\n4,01,0\n",
        "region,2005-01-03,2005-01-10,2005-01-24\nGyőr,2,,6\n01,1,3,0\n",
        "region,1,2,4\nGyőr,2,,6\n01,1,3,0\n",
    ],
)
def test_layouts_agree_and_gaps_are_unseen(file, text):
    np.testing.assert_array_equal(read(file(text)).values, GAPPED)


@settings(settings.get_profile("seeded"), max_examples=100)
@given(
    start=st.dates(dt.date(1990, 1, 1), dt.date(2030, 1, 1)),
    days=st.sampled_from([1, 7]),
    rows=st.integers(2, 20),
    spelling=st.sampled_from(
        ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y%m%d", "%d %b %Y", '"%B %d, %Y"']
    ),
)
def test_day_and_month_are_never_swapped(file, start, days, rows, spelling):
    dates = [start + dt.timedelta(days * k) for k in range(rows)]
    path = file("date,01,Győr\n" + "".join(f"{d.strftime(spelling)},1,2\n" for d in dates))
    try:
        obs = read(path)
    except FileError as error:
        assert "day or the month first" in str(error)
        assert max(date.day for date in dates) <= 12
        obs = read(path, dates="dmy" if spelling.startswith("%d") else "mdy")
    assert obs.times == tuple(map(str, dates))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,1,Győr\n1,1,2\n", "'1' is not '01'"),
        ("time,01,Győr\n1,1,2\n1,3,4\n", "line 3: node '01' already has a value.*line 2"),
        ("time,01,Győr\n1,1,2\n2,N,5\n", "line 3, column '01': 'N' is not a number"),
        ("time,01,Győr\n1,1,2.5\n", "line 2, column 'Győr': counts are whole"),
        ("date,01,Győr\n2005-01-03,1,2\nTotal,1,2\n", "line 3.*'Total' is not a date"),
        ("date,01,Győr\n2005-01-03,1,2\n2005-01-10,1,2\n2005-01-19,1,2\n", "line 4.*evenly"),
        ("year,week,01,Győr\n2005,53,1,2\n", "2005 has weeks 1 to 52"),
        ("time,01,Győr\n1,1,2\n2,1,2\n1e12,1,2\n", "line 4.*past the limit"),
    ],
)
def test_refusals(file, text, message):
    with pytest.raises(FileError, match=message):
        read(file(text))


def test_several_outbreaks_and_kinds(file):
    path = file("series,time,01,Győr\na,5,0.1,0\na,6,0.2,0.1\nb,1,0,0.3\n")
    obs = js.read_observations(path, NET)
    assert obs.kind == "prevalence"
    np.testing.assert_array_equal(obs.values, [[[0.1, 0], [0.2, 0.1]], [[0, 0.3], [np.nan] * 2]])
    with pytest.raises(FileError, match="Set kind"):
        js.read_observations(file("time,01,Győr\n1,0,1\n"), NET)


def test_real_series(data):
    net = js.read_network(data / "chickenpox/hungary_county_edges.csv", beta=1, delta=1)
    obs = js.read_observations(data / "chickenpox/hungary_chickenpox.csv", net, "counts")
    assert obs.values.shape == (522, 20)
    assert obs.times[:2] == ("2005-01-03", "2005-01-10")
    assert obs.values[0, net.labels.index("BUDAPEST")] == 168
