"""Risks and allocation programmes written straight from the papers, apart from the package.

Temporal networks here have one snapshot per stage.
"""

import warnings

import numpy as np
import scipy.sparse as sp

import jaxspread as js

# Clarabel aims for 1e-10, and an "inaccurate" answer has still met its usual 1e-8.
ACCURACY = {
    f"{level}tol_{what}": tol
    for level, tol in (("", 1e-10), ("reduced_", 1e-8))
    for what in ("gap_abs", "gap_rel", "feas")
}


def steps_of(net, objective, lasting=0):
    """(stage, snapshot) for each step, and the step that follows the last, if there is a tail."""
    stages, length = objective.stages, objective.steps_per_stage
    count = net.snapshots
    first = count - net.cycle
    lead = max(stages + lasting, first)
    upto = lead + net.cycle if objective.tail else stages
    steps = [(k, k if k < first else first + (k - first) % net.cycle) for k in range(upto)]
    return [
        step for step in steps for _ in range(length)
    ], lead * length if objective.tail else None


def _matrix(net, beta):
    matrix = np.zeros((net.n, net.n))
    np.add.at(matrix, (net.source, net.target), beta)
    return matrix


def _reach(matrix, start):
    """The nodes from which `start` can be reached along `matrix`."""
    while not np.array_equal(more := start | (matrix @ start > 0), start):
        start = more
    return start


def _summed(matrix, right, start):
    """The series for ``p = matrix @ p + right`` where `start` leads; None if it diverges."""
    keep = _reach(matrix, right > 0) & _reach(matrix.T, start)
    block, p = matrix[np.ix_(keep, keep)], np.zeros(len(right))
    if keep.any() and np.abs(np.linalg.eigvals(block)).max() >= 1:
        return None
    p[keep] = np.linalg.solve(np.eye(keep.sum()) - block, right[keep])
    return p


def dense_risk(net, objective):
    """The objective by dense linear algebra."""
    beta, delta = net.rates()
    if isinstance(objective, js.GrowthRate):
        # By strong components: a tie between two makes the whole matrix's eigenvalue inaccurate.
        matrix = _matrix(net, beta[0]) - np.diag(delta[0])
        count, part = sp.csgraph.connected_components(sp.csr_array(matrix), connection="strong")
        blocks = (matrix[np.ix_(part == k, part == k)] for k in range(count))
        return max(np.linalg.eigvals(block).real.max() for block in blocks)
    cost, outbreak = (np.broadcast_to(v, net.n) for v in (objective.cost, objective.outbreak))
    if isinstance(objective, js.Risk):
        decay = objective.discount_rate + delta[0]
        p = _summed(_matrix(net, beta[0]) / decay[:, None], cost / decay, outbreak > 0)
    else:
        steps, loop = steps_of(net, objective)
        h, alpha = objective.step, objective.discount
        maps = [alpha * (h * _matrix(net, beta[s]) + np.diag(1 - h * delta[s])) for _, s in steps]
        p = cost
        if loop is not None:
            start, product, gathered = outbreak > 0, np.eye(net.n), np.zeros(net.n)
            for step in maps[:loop]:
                start = step.T @ start > 0
            for step in maps[loop:]:
                product, gathered = product @ step, gathered + product @ cost
            p = _summed(product, gathered, start)
        for step in maps[:loop][::-1] if p is not None else []:
            p = cost + step @ p
    if p is None:
        return np.inf
    return (outbreak * p).max() if objective.aggregate == "max" else outbreak @ p


def dense_value(net, objective, uncertainty, plan):
    """The worst or the mean over draws, each with the factors that the plan puts on `net`."""
    values = []
    slowed = np.divide(plan.beta, net.beta, np.ones(plan.beta.shape), where=net.beta > 0)
    for beta in uncertainty.beta:
        values.append(dense_risk(net.replace(beta=beta * slowed, delta=plan.delta), objective))
    return (
        np.average(values, weights=uncertainty.weights)
        if uncertainty.aggregate == "mean"
        else max(values)
    )


def counted(net, limit, edge_spend, node_spend, group_spend):
    """A `Limit`'s weighted sum and all spending in its stages, from spending by stage."""
    stages = np.ones(len(edge_spend)) if limit.stages is None else limit.stages
    total = whole = 0
    for k, weight in enumerate(np.asarray(stages, float)):
        parts = [(limit.edges, edge_spend), (limit.nodes, node_spend), (limit.groups, group_spend)]
        if limit.region is not None:
            inside = np.asarray(limit.region, float)
            halves = 0.5 * inside[net.source] + 0.5 * inside[net.target]
            parts += [(inside, node_spend), (halves, edge_spend)]
        spent = edge_spend[k].sum() + node_spend[k].sum()
        named = [np.asarray(w, float) @ money[k] for w, money in parts if w is not None]
        total, whole = total + weight * (sum(named) if named else spent), whole + weight * spent
    return total, whole


def _own_rules(cp, net, resources, limits, money, in_force):
    edges, (beta, delta), rules = len(net.source), net.rates(), []
    by_rate = money
    if resources.groups is not None:  # Money is shown at nodes, or limits name the groups alone.
        by_rate = [cp.hstack([np.zeros(edges), part]) for part in money]
    spend = [part[:edges] for part in by_rate], [part[edges:] for part in by_rate], money
    for limit in limits:
        if isinstance(limit, js.StageBounds):
            for k in range(len(money)):
                (u, v), top = in_force(k), resources.delta_ceiling
                if limit.beta_min is not None:
                    rules.append(u <= np.log(np.maximum(beta.max(0) / limit.beta_min[k], 1)))
                if limit.delta_max is not None:
                    ratio = (top - delta.min(0)) / (top - limit.delta_max[k])
                    rules.append(v <= np.log(np.maximum(ratio, 1)))
            continue
        total, whole = counted(net, limit, *spend)
        unit = whole if limit.share else 1.0
        rules += [] if limit.at_most is None else [total <= limit.at_most * unit]
        rules += [] if limit.at_least is None else [total >= limit.at_least * unit]
    return rules


def clarabel(
    net,
    objective,
    resources,
    budget=None,
    total_budget=None,
    risk_cap=None,
    limits=(),
    uncertainty=None,
    prevention=None,
):
    """The least risk, or least spending under `risk_cap`: inf if infeasible, None if unsolved."""
    import cvxpy as cp

    stages = getattr(objective, "stages", 1)
    money, in_force, rules = _purchases(cp, net, resources, stages)
    spending = [cp.sum(part) for part in money]
    rules += _own_rules(cp, net, resources, limits, money, in_force) if limits else []
    lowered = np.zeros(net.n)
    if prevention is not None:
        lowered = cp.Variable(net.n, nonneg=True)
        room = np.log(np.maximum(objective.outbreak / prevention.outbreak_min, 1))
        rules.append(lowered <= room)
        spending[0] = spending[0] + prevention.price @ lowered
    members = [net] if uncertainty is None else [net.replace(beta=b) for b in uncertainty.beta]
    if isinstance(objective, js.GrowthRate):
        logs = [_growth(cp, member, resources, in_force, rules) for member in members]
        shift = float(resources.delta_ceiling)
    else:
        logs = [
            _risk(cp, member, objective, resources, in_force, rules, lowered) for member in members
        ]
        shift = 0.0
        if logs[0] is None:
            return None if limits else 0.0
    log_risk = logs[0] if uncertainty is None else cp.max(cp.hstack(logs))
    if uncertainty is not None and uncertainty.aggregate == "mean":
        log_risk = cp.log_sum_exp(cp.hstack(logs)) - np.log(len(logs))
    if budget is not None:
        rules += [
            money <= b for money, b in zip(spending, np.broadcast_to(budget, stages), strict=True)
        ]
    if total_budget is not None:
        rules.append(sum(spending) <= total_budget)
    if risk_cap is not None:
        if risk_cap + shift <= 0:
            return np.inf
        rules.append(log_risk <= np.log(risk_cap + shift))
    problem = cp.Problem(cp.Minimize(log_risk if risk_cap is None else sum(spending)), rules)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve("CLARABEL", **ACCURACY)
    except cp.SolverError:
        return None
    if problem.status not in ("optimal", "optimal_inaccurate", "infeasible"):
        return None
    return np.exp(problem.value) - shift if risk_cap is None else problem.value


def _purchases(cp, net, resources, stages):
    """Money by stage and site, a function from stage to the reductions (u, v), and their bounds."""
    beta, delta = net.rates()
    edges, top = len(net.source), resources.delta_ceiling
    room = np.zeros(edges + net.n)
    if resources.beta_min is not None:
        room[:edges] = np.log(np.maximum(beta.max(0) / resources.beta_min, 1))
        room[:edges] *= True if resources.edges is None else resources.edges
    if resources.delta_max is not None:
        room[edges:] = np.log(np.maximum((top - delta.min(0)) / (top - resources.delta_max), 1))
        room[edges:] *= True if resources.nodes is None else resources.nodes
    if resources.groups is None:
        moves = sp.eye_array(len(room), format="csr")
        prices = [(resources.edge_price, edges), (resources.node_price, net.n)]
        price = np.hstack([np.broadcast_to(p, (stages, size)) for p, size in prices])
    else:
        moves = sp.vstack([resources.groups.edges, resources.groups.nodes], "csr")
        price = np.broadcast_to(resources.groups.price, (stages, moves.shape[1]))
    moves = sp.csr_array(moves.multiply(room[:, None] > 0))
    x = [cp.Variable(moves.shape[1], nonneg=True) for _ in range(stages)]
    effect = resources.effect

    def in_force(k):
        # After the last stage, what fades counts at the least that it will ever be.
        ages = [min(k - bought, len(effect) - 1) for bought in range(min(k + 1, stages))]
        shares = [effect[age] if k < stages else min(effect[age:]) for age in ages]
        cut = moves @ sum(share * bought for share, bought in zip(shares, x, strict=False))
        return cut[:edges], cut[edges:]

    some = np.flatnonzero(room)
    rules = [cp.hstack(in_force(k))[some] <= room[some] for k in range(stages) if some.size]
    idle = np.flatnonzero(moves.sum(0) == 0)  # Nothing can be spent where no rate can move.
    rules += [part[idle] == 0 for part in x if idle.size]
    if resources.model == "log":
        return [cp.multiply(price[k], x[k]) for k in range(stages)], in_force, rules
    model = resources.model
    terms = (
        [(1, 1)] if model == "reciprocal" else list(zip(model.weights, model.powers, strict=True))
    )
    deepest = sum(weight * np.expm1(power * (room + (room == 0))) for weight, power in terms)
    curves = [sum(weight * (cp.exp(power * part) - 1) for weight, power in terms) for part in x]
    money = [cp.multiply(price[k] * (room > 0) / deepest, curves[k]) for k in range(stages)]
    return money, in_force, rules


def _sums(cp, n, rows, weight, exponent, keep):
    """For each node, the sum of ``weight * exp(exponent)`` over its kept terms."""
    keep = np.flatnonzero(keep & (weight > 0))
    if not keep.size:
        return cp.Constant(np.zeros(n))
    add = sp.csr_array((np.ones(len(keep)), (rows[keep], np.arange(len(keep)))), (n, len(keep)))
    return add @ cp.exp(exponent[keep] + np.log(weight[keep]))


def _growth(cp, net, resources, in_force, rules):
    # Preciado et al.: (B + top - delta) w <= root * w, within each strong component.
    (u, v), top = in_force(0), float(resources.delta_ceiling)
    component = sp.csgraph.connected_components(_matrix(net, net.beta), connection="strong")[1]
    s, t, y, root = net.source, net.target, cp.Variable(net.n), cp.Variable()
    spread = _sums(cp, net.n, t, net.beta, y[s] - y[t] - u - root, component[s] == component[t])
    rules.append(spread + cp.exp(np.log(top - net.delta) - v - root) <= 1)
    rules.append(y[np.unique(component, return_index=True)[1]] == 0)
    return root


def _risk(cp, net, objective, resources, in_force, rules, lowered):
    (beta, delta), top = net.rates(), float(resources.delta_ceiling)
    n, s, t, nodes = net.n, net.source, net.target, np.arange(net.n)
    cost, outbreak = (np.broadcast_to(v, n) for v in (objective.cost, objective.outbreak))
    if isinstance(objective, js.Risk):
        steps, loop = [(0, 0)], 0
        h = 1 / (objective.discount_rate + top)
        gain, stay, cost = h, 0.0, h * cost
    else:
        steps, loop = steps_of(net, objective)
        h = objective.step
        gain, stay = objective.discount * h, objective.discount * (1 - h * top)
    after = [*range(1, len(steps)), len(steps) if loop is None else loop]
    links = [_matrix(net, beta[snapshot]) + np.eye(n) for _, snapshot in steps]
    # Logarithms exist only where impact is positive, and matter only where an outbreak can get to.
    costly = [cost > 0] * (len(steps) + 1)
    reached = [outbreak > 0] + [np.zeros(n, bool)] * len(steps)
    for _ in range(n):
        for k, following in enumerate(after):
            costly[k] = costly[k] | (links[k] @ costly[following] > 0)
            reached[following] = reached[following] | (links[k].T @ reached[k] > 0)
    y = [cp.Variable(n) for _ in steps] + [cp.Constant(np.log(cost + (cost == 0)))]
    for k, ((stage, snapshot), following) in enumerate(zip(steps, after, strict=True)):
        (u, v), here, then = (
            in_force(min(stage, getattr(objective, "stages", 1))),
            y[k],
            y[following],
        )
        live, onward = costly[k] & reached[k], costly[following]
        rules.append(
            _sums(cp, n, s, gain * beta[snapshot], then[t] - here[s] - u, live[s] & onward[t])
            + _sums(cp, n, nodes, gain * (top - delta[snapshot]), then - here - v, live & onward)
            + _sums(cp, n, nodes, np.full(n, stay), then - here, live & onward)
            + _sums(cp, n, nodes, cost, -here, live)
            <= 1
        )
    starts = np.flatnonzero(costly[0] & (outbreak > 0))
    if not starts.size:
        return None
    logs = y[0][starts] + np.log(outbreak[starts]) - lowered[starts]
    return cp.max(logs) if objective.aggregate == "max" else cp.log_sum_exp(logs)
