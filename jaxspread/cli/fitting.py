"""The command calibrate."""

from typing import Any

import numpy as np

import jaxspread as js
from jaxspread._checks import scalar, whole
from jaxspread.cli.display import note, working
from jaxspread.cli.options import Given
from jaxspread.cli.outputs import Outcome
from jaxspread.cli.study import Study
from jaxspread.cli.values import table_options
from jaxspread.io.columns import labels_of
from jaxspread.io.estimates import estimate_rows
from jaxspread.io.results import write_table
from jaxspread.io.series import read_observations


def guesses(given: Given) -> dict[str, float]:
    """Where a fit starts if the files give no rates."""
    row = float(scalar("row_length", given.get("row_length", 1.0), open_low=True))
    return {"beta": 0.1 / row} | ({} if given.get("recovery") == "fixed" else {"delta": 0.5 / row})


def calibrate(study: Study, given: Given) -> Outcome:
    import pandas as pd

    if "observations" not in given:
        raise ValueError("Give --observations, the table of what was seen at each node and time.")
    step = given.get("row_length", 1.0)
    obs = read_observations(
        given["observations"], study.net, given.get("kind"), step, **table_options(given)
    )
    counts = obs.kind == "counts"
    per = given.get("per", "border" if counts else "network")
    if "per" not in given:
        note(f"Chose --per {per}; --per edge would fit each edge by itself.")
    net, names = study.net, None
    if per == "border":
        net, study.edges = _regional(net), None
        groups: Any = (net.source != net.target).astype(int)
    elif per in ("edge", "network"):
        groups = per
    elif study.edges is None or per not in study.edges:
        raise ValueError(f"--per takes edge, network, border or an edge column; not {per!r}.")
    else:
        groups = study.edges.text(per)
        names = sorted(set(groups))
    level = given.get(
        "background", "network" if counts or given.pick("season", "trend") else "none"
    )
    background = None
    if level == "none":
        given.refuse(["season", "trend"], "without a background")
    else:
        background = js.Background(given.get("season"), "trend" in given, per=level)
    recovery = given.get("recovery", True)
    with working("Fitting"):
        fit = js.calibrate(
            net,
            obs,
            groups,
            False if recovery == "fixed" else recovery,
            background,
            reporting=given.value("reporting") if "reporting" in given else 1.0,
            **given.pick("family", "prior", "model"),
        )
        summary = {"log_likelihood": fit.log_likelihood, "converged": fit.converged}
        summary |= {"kind": obs.kind, "rows": obs.rows, "nodes": net.n, "edges": len(net.source)}
        if "score_last" in given:
            scores = fit.rolling(-whole("score_last", given["score_last"], 1))
            summary |= {n: getattr(scores, n) for n in ("score", "absolute_error", "coverage")}
    for sentence in fit.notes:
        note(sentence)
    study.use_fit(fit)
    summary["estimates"] = estimate_rows(fit, names)
    labels, fitted = labels_of(net), fit.network
    columns = {"beta": fitted.beta, "error": fit.beta_error, "identified": fit.beta_identified}
    shape = fitted.rates()[0].shape
    frame = pd.DataFrame(
        {
            "source": np.tile(labels[net.source], shape[0]),
            "target": np.tile(labels[net.target], shape[0]),
        }
        | {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}
        | ({"snapshot": np.repeat(np.arange(shape[0]), shape[1])} if fitted.temporal else {})
    )
    return Outcome(summary, lambda path: write_table(path, frame), lambda: js.plot.fit(fit), fit)


def _regional(net: js.Network) -> js.Network:
    """`net` with spread within each node, and with each neighbour's case counting alike."""
    if net.temporal:
        raise ValueError("--per border needs a network that does not change. Add --average.")
    lacking = np.setdiff1d(np.arange(net.n), net.source[net.source == net.target])
    source, target = np.r_[net.source, lacking], np.r_[net.target, lacking]
    beta = np.r_[net.beta.ravel(), np.full(len(lacking), net.beta.max(initial=0) or 0.1)]
    if lacking.size:
        note(f"Added a self-loop to {lacking.size:,} nodes, for the spread within them.")
    if net.population is not None:
        beta = beta * net.population[source] / net.population[target]
    return js.Network(
        source, target, beta, net.delta, net.n, net.labels, net.population, net.positions
    )
