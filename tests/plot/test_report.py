import base64
import io
import os
from html.parser import HTMLParser

import equinox as eqx
import numpy as np
import pytest
from matplotlib.image import imread

import jaxspread as js
from jaxspread.plot import tables


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)

    def after(self, text):
        return self.texts[self.texts.index(text) + 1]


@pytest.fixture(scope="module")
def page(tmp_path_factory, town, made_runs, fitted, trace):
    net, risk, plan = town
    runs = made_runs([[1, 4, 2], [1, 6, 4]], np.linspace(0, 1, 6), np.array([10.0, 14.0]))
    path = js.plot.report(
        tmp_path_factory.mktemp("report") / "report.html",
        net,
        objective=risk,
        plan=plan,
        runs={"<i>a": runs},
        curve=([0, 3], [2, 1]),
        fit=fitted,
        trace=trace,
        title="</title><i>x",
        notes="<i>note",
        settings={"<i>key": "<i>value"},
        figures={'"><i>': js.plot.risk_curve(([0], [1]), title="")},
    )
    return Parsed(path)


def test_the_page_needs_no_other_file(page):
    links = [value for _, at in page.tags for name, value in at.items() if name in ("src", "href")]
    anchors = {f"#{at['id']}" for _, at in page.tags if "id" in at}
    assert all(link.startswith("data:") or link in anchors for link in links)
    assert not any("url(" in text or "@import" in text for text in page.texts)
    images = [at for tag, at in page.tags if tag == "img"]
    assert len(images) == 8 and all(image["alt"] for image in images)
    for image in images:
        assert imread(io.BytesIO(base64.b64decode(image["src"].partition(",")[2]))).std() > 0.05


def test_users_text_stays_text(page):
    assert not {"i", "script"} & {tag for tag, _ in page.tags}
    assert not any("onerror" in at for _, at in page.tags)
    typed = {"</title><i>x", "<i>note", "<i>key", "<i>value", "<i>a", '"><i>', "<b>bold</b>"}
    assert typed <= set(page.texts)


def test_the_figures_are_those_of_the_results(page, town):
    net, risk, plan = town
    before = np.linalg.solve(1.2 * np.eye(6) - net.to_scipy().toarray(), risk.cost)[0]
    assert float(page.after("Risk with no plan")) == pytest.approx(before, rel=1e-3)
    assert float(page.after("Risk with the plan")) == pytest.approx(plan.risk, rel=1e-3)
    assert f"{1 - plan.risk / before:.1%} lower" in page.texts
    assert {"5 ± 1", "3 ± 1", "12 ± 2"} <= set(page.texts)
    edges = tables.sites(net, plan, risk)[0]
    for source, target, spent, rate, left in edges.rows:
        ends = net.labels.index(source), net.labels.index(target)
        edge = list(zip(net.source, net.target, strict=True)).index(ends)
        assert float(spent) == pytest.approx(plan.edge_spend[edge], rel=5e-3)
        assert float(left) == pytest.approx(float(rate) * np.exp(-float(spent)), rel=1e-2)
    assert len(edges.rows) == np.count_nonzero(plan.edge_spend) > 0


def test_a_worst_case_is_not_shown_as_the_risk_at_the_given_rates(tmp_path, town):
    net, risk, plan = town
    robust = eqx.tree_at(
        lambda p: (p.risk, p.worst_network), plan, (7.0, net), is_leaf=lambda x: x is None
    )
    page = Parsed(js.plot.report(tmp_path / "a.html", net, objective=risk, plan=robust))
    assert page.after("Worst case with the plan") == "7"
    assert float(page.after("Risk with the plan")) == pytest.approx(plan.risk, rel=1e-3)


def test_a_failed_plan_does_not_look_like_one(tmp_path, town):
    net, risk, _ = town
    plan = js.allocate(net, risk, js.Resources(beta_min=0.7), risk_cap=1e-6, throw=False)
    page = Parsed(js.plot.report(tmp_path / "a.html", net, plan=plan))
    assert any("There is no plan" in text and "infeasible" in text for text in page.texts)
    assert "Spent" not in page.texts


def test_a_mistake_leaves_the_earlier_report(tmp_path, town):
    path = tmp_path / "a.html"
    path.write_text("earlier")
    with pytest.raises(TypeError, match="what control returns"):
        js.plot.report(path, town[0], trace=town[2])
    with pytest.raises(ValueError, match=r"ending in \.html"):
        js.plot.report(tmp_path / "edges.csv", town[0])
    assert path.read_text() == "earlier" and os.listdir(tmp_path) == ["a.html"]
