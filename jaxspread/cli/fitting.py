"""The command calibrate, and the fit that forecast shares with it."""

from typing import Any

import numpy as np

import jaxspread as js
from jaxspread._checks import scalar, whole
from jaxspread.cli.display import as_flags, note, working
from jaxspread.cli.options import Given
from jaxspread.cli.outputs import Outcome
from jaxspread.cli.study import Study, open_study
from jaxspread.cli.values import table_options
from jaxspread.io.columns import labels_of
from jaxspread.io.covariates import read_covariates
from jaxspread.io.estimates import estimate_rows
from jaxspread.io.messages import NoRates
from jaxspread.io.results import write_table
from jaxspread.io.series import read_observations
from jaxspread.learning.mixing import bordering, mixing_shares

_PERIODS = ("latent", "immunity", "latent_shape", "infectious_shape")
# No rate makes a case cause this many in one row, so larger weights count travellers.
_FLOWS = 50.0


def open_to_fit(given: Given, forecasting: bool) -> Study:
    """Read the input, with guesses for the rates that it lacks.

    A forecast chooses a recovery rate once it has seen the rows, and until then leaves it at 0.
    """
    row = float(scalar("row_length", given.get("row_length", 1.0), open_low=True))
    guesses, fixed = {"beta": 0.1 / row}, given.get("recovery") == "fixed"
    if not (forecasting or fixed or "generation" in given):
        return open_study(given, guesses | {"delta": 0.5 / row})
    try:
        return open_study(given, guesses)
    except NoRates as lacking:
        if lacking.name != "delta" or "delta" in given or fixed:
            raise
        return open_study(Given(given, delta="0"), guesses)


def record(study: Study, given: Given) -> js.Observations:
    if "observations" not in given:
        raise ValueError("Give --observations, the table of what was seen at each node and time.")
    return read_observations(
        given["observations"],
        study.net,
        given.get("kind"),
        given.get("row_length", 1.0),
        cumulative=given["cumulative"] == "yes" if "cumulative" in given else None,
        weeks=given.get("weeks"),
        **table_options(given),
    )


def times_of(text: str, obs: js.Observations) -> list[str | int]:
    """Times as the record names them. A whole number that names none is a row, counted from 0."""
    parts = [part.strip() for part in text.split(",")]
    numbered = [p for p in parts if p.lstrip("-").isdecimal() and p not in (obs.times or ())]
    return [int(part) if part in numbered else part for part in parts]


def fit_record(study: Study, given: Given, obs: js.Observations) -> list[str] | None:
    """Fit the study's network, go on from the fit, and return the names of the groups of edges."""
    counts = obs.kind == "counts"
    per = given.get("per", "border" if counts else "network")
    if "per" not in given:
        note(f"Chose --per {per}; --per edge would fit each edge by itself.")
    net, names = _network(study, given, obs, per == "border"), None
    if per == "border":
        groups: Any = (net.source != net.target).astype(int)
    elif per in ("edge", "network"):
        groups = per
    elif study.edges is None or per not in study.edges:
        raise ValueError(f"--per takes edge, network, border or an edge column; not {per!r}.")
    else:
        groups = [*study.edges.text(per)]
        groups += ["within"] * (len(net.source) - len(groups))
        names = sorted(set(groups))
    if per == "border" or net.graph != study.net.graph:
        study.edges = None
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
            **given.pick("family", "prior", "drift", "weekday", "regional", "damping"),
            **_course(study, given),
            **_changes(given, obs),
        )
    if "delta" in given and "recovery" not in given:
        note(
            f"--delta {given['delta']} was only a start: recovery was fitted, at "
            f"{np.mean(fit.network.delta):.3g}. To keep your value, give --recovery fixed."
        )
    for sentence in fit.notes:
        note(as_flags(sentence))
    study.use_fit(fit)
    return names


def _network(study: Study, given: Given, obs: js.Observations, border: bool) -> js.Network:
    """The network whose rates are fitted: with mixing shares for flows, and loops for regions."""
    net = study.net
    large = net.beta.max(initial=0) * obs.step > _FLOWS and obs.kind == "counts"
    if given.get("weights", "flows" if large else "rates") == "flows":
        if "weights" not in given:
            note(
                f"The edges' weights reach {net.beta.max():,.0f}, so they were taken as flows of "
                "people and turned into mixing shares. If they are rates, give --weights rates."
            )
        shares = mixing_shares(net)
        # The search then starts from a reproduction number of 1.
        regions = shares.replace(beta=shares.beta * (np.mean(net.delta) or 0.5 / obs.step))
    else:
        regions = bordering(net) if border else net
    if added := len(regions.source) - len(net.source):
        note(f"Added a self-loop to {added:,} nodes, for the spread within them.")
    return regions


def _course(study: Study, given: Given) -> dict[str, Any]:
    """The arguments of `calibrate` for the course of the disease and the start of the record."""
    arguments, periods = given.pick("model"), given.pick(*_PERIODS)
    if "immunity" in given:
        given.refuse(["model"], "with --immunity")
    if periods:
        lasting = np.inf if given.get("model") == "sir" else 0.0
        arguments["model"] = js.Compartments(**{"immunity": lasting} | periods)
    if "generation" in given:
        arguments["generation"] = np.atleast_1d(given.numbers("generation"))
    if "immune" in given:
        arguments["immune"] = study.column(given, "immune", study.nodes)
    return arguments | {"start": given.get("starting_pool", "auto")}


def _changes(given: Given, obs: js.Observations) -> dict[str, Any]:
    arguments = {"season": given.get("transmission_season")}
    if "changes" in given:
        arguments["changes"] = times_of(given["changes"], obs)
    if "covariates" in given:
        options: dict[str, Any] = table_options(given) | {"columns": {}}
        arguments["covariates"] = read_covariates(
            given["covariates"], given.get("weeks"), **options
        )
    return arguments


def reproduction_summary(fit: js.Fit) -> dict[str, list[dict]]:
    """The reproduction number at the last row, if every node recovers."""
    if not np.all(fit.network.delta > 0):
        return {}
    last = fit.reproduction().iloc[-1:].reset_index().astype({"time": str})
    return {"reproduction_number": last.to_dict("records")}


def reproduction_outcome(summary: dict[str, Any], fit: js.Fit) -> Outcome:
    """An outcome whose table and picture are of the reproduction number."""
    import pandas as pd

    each = fit.reproduction(by_node=True).reset_index()
    each["node"] = np.tile(labels_of(fit.network), fit.observations.rows)
    frame = pd.concat([fit.reproduction().reset_index().assign(node="total"), each])[each.columns]
    return Outcome(
        summary, lambda path: write_table(path, frame), lambda: js.plot.reproduction(fit), fit
    )


def calibrate(study: Study, given: Given) -> Outcome:
    import pandas as pd

    obs = record(study, given)
    names = fit_record(study, given, obs)
    fit, net = study.fit, study.fit.network
    summary = {"log_likelihood": fit.log_likelihood, "converged": fit.converged}
    summary |= {"kind": obs.kind, "rows": obs.rows, "nodes": net.n, "edges": len(net.source)}
    if "score_last" in given:
        with working("Scoring"):
            scores = fit.rolling(-whole("score_last", given["score_last"], 1))
        summary |= {n: getattr(scores, n) for n in ("score", "absolute_error", "coverage")}
    summary["estimates"] = estimate_rows(fit, names)
    summary |= reproduction_summary(fit) if obs.kind == "counts" else {}
    if given.get("show") == "reproduction":
        return reproduction_outcome(summary, fit)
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
