"""Check one plan against its problem, with nothing but dense algebra and Clarabel."""

import equinox as eqx
import numpy as np

import jaxspread as js
from tests.support.by_hand import clarabel, counted, dense_risk, dense_value


class Disagreement(AssertionError):
    """A valid plan's objective, and Clarabel's optimum."""


def _cost(model, old, new, least):
    """Of lowering `old` to `new`, at price 1."""
    cut, money = new < old, np.zeros(len(old))
    old, new = old[cut], new[cut]
    if model == "log":
        money[cut] = np.log(old / new)
    elif model == "reciprocal":
        money[cut] = (1 / new - 1 / old) / (1 / least - 1 / old)
    else:
        ends = (old / rate for rate in (new, least))
        money[cut] = np.divide(*((f[:, None] ** model.powers - 1) @ model.weights for f in ends))
    return money


def _check_limit(net, limit, plan):
    if isinstance(limit, js.StageBounds):
        if limit.beta_min is not None and not net.temporal:
            assert (plan.beta >= np.minimum(net.beta, limit.beta_min) * (1 - 1e-9)).all()
        if limit.delta_max is not None:
            assert (plan.delta <= np.maximum(net.delta, limit.delta_max) + 1e-9).all()
        return
    spend = plan.edge_spend, plan.node_spend, plan.group_spend
    total, whole = counted(net, limit, *map(np.atleast_2d, spend))
    unit, rounding = whole if limit.share else 1.0, 1e-9 * plan.spent
    assert limit.at_most is None or total <= limit.at_most * unit + rounding
    assert limit.at_least is None or total >= limit.at_least * unit - rounding


def check_valid(net, objective, resources, limits, plan):
    """The plan is within its budgets and bounds, and its risk is that of its own network."""
    money = np.atleast_2d(plan.edge_spend).sum(1) + np.atleast_2d(plan.node_spend).sum(1)
    if (prevention := limits.get("prevention")) is not None:
        before, after = objective.outbreak, plan.prevented.after
        assert (after >= np.minimum(before, prevention.outbreak_min) * (1 - 1e-12)).all()
        paid = _cost("log", before, after, None) * prevention.price
        assert np.allclose(paid, plan.prevented.spend, 1e-7, 1e-12)
        money[0] += plan.prevented.spend.sum()
        objective = eqx.tree_at(lambda risk: risk.outbreak, objective, after)
    assert (plan.edge_spend >= 0).all() and (plan.node_spend >= 0).all()
    assert np.isclose(money.sum(), plan.spent, rtol=1e-12, atol=0)
    assert (money <= limits.get("budget", np.inf)).all()
    assert plan.spent <= limits.get("total_budget", np.inf)
    beta, delta = net.rates()
    after = plan.network.rates()
    if not net.temporal:
        least = beta if resources.beta_min is None else np.minimum(beta, resources.beta_min)
        most = delta if resources.delta_max is None else np.maximum(delta, resources.delta_max)
        assert (least <= after[0]).all() and (after[0] <= beta).all()
        assert (delta <= after[1]).all() and (after[1] <= most).all()
        for rates, before, mask in zip(
            after, (beta, delta), (resources.edges, resources.nodes), strict=True
        ):
            assert mask is None or (rates == before)[:, ~mask].all()
    if resources.groups is None and plan.beta.ndim == 1:
        top = resources.delta_ceiling
        if resources.beta_min is not None:
            money = _cost(resources.model, net.beta, plan.beta, resources.beta_min)
            assert np.allclose(money * resources.edge_price, plan.edge_spend, 1e-7, 1e-12)
        if resources.delta_max is not None:
            rates = net.delta, plan.delta, resources.delta_max
            money = _cost(resources.model, *(top - rate for rate in rates))
            assert np.allclose(money * resources.node_price, plan.node_spend, 1e-7, 1e-12)
    floor = float(isinstance(objective, js.GrowthRate))
    for limit in limits.get("limits", ()):
        _check_limit(net, limit, plan)
    if "uncertainty" in limits:
        truth = dense_value(net, objective, limits["uncertainty"], plan)
    else:
        truth = dense_risk(plan.network, objective)
    assert abs(plan.risk - truth) <= 1e-7 * (abs(truth) + floor), (plan.risk, truth)
    if "risk_cap" in limits:
        assert plan.risk <= limits["risk_cap"] + 2e-12 * (abs(plan.risk) + floor)


def _only_the_cap_differs(net, objective, resources, limits, ours, peer):
    """Clarabel meets a cap only to its tolerance, which can be worth much where risk is flat."""
    eased = limits | {"risk_cap": limits["risk_cap"] + 1e-7 * abs(limits["risk_cap"])}
    return js.allocate(net, objective, resources, **eased).spent <= max(peer, 0) < ours


def verdict(net, objective, resources, limits, solver=None, agree=1e-5, compare=True):
    """Solve and check a problem. Returns its status and whether Clarabel could be compared."""
    solver = solver or js.InteriorPoint()
    plan = js.allocate(net, objective, resources, **limits, solver=solver, throw=False)
    peer = clarabel(net, objective, resources, **limits) if compare else None
    assert plan.status in ("optimal", "infeasible"), plan.message
    if plan.status == "infeasible":
        assert np.isnan(plan.risk) and np.isnan(plan.edge_spend).all()
        assert peer in (None, np.inf), (plan.message, peer)
        return plan.status, peer is not None
    assert plan.gap <= solver.tol
    check_valid(net, objective, resources, limits, plan)
    if peer is not None:
        ours = plan.spent if "risk_cap" in limits else plan.risk
        # Clarabel's error is absolute, in spending and in the shifted growth rate.
        floor = 1e-3 if "risk_cap" in limits else float(isinstance(objective, js.GrowthRate))
        if abs(ours - peer) > agree * (abs(ours) + floor):
            if "risk_cap" in limits and _only_the_cap_differs(
                net, objective, resources, limits, ours, peer
            ):
                return plan.status, False
            raise Disagreement(ours, peer)
    return plan.status, peer is not None
