"""Latent periods, waning, gamma periods and fronts, in runs and in the mean field."""

import functools
import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply
from scipy.stats import gamma, ks_2samp, kstest, lognorm

import jaxspread as js
from jaxspread.dynamics import Compartments, Front
from jaxspread.risk.objectives import ExpectedCost
from tests.support.phased_chain import PhasedChain
from tests.support.small_outbreaks import BETA, COST, DELTA, INITIAL, NET, STEP, p_value, run

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
SEIR, SIRS, SEIRS = Compartments(0.7), Compartments(immunity=0.8), Compartments(0.7, 0.8)
SHAPED = Compartments(0.9, infectious_shape=2, latent_shape=2)
TOWNS = js.Network([0, 0, 1, 1], [0, 1, 0, 1], [1.2, 0.5, 0.3, 0.9], [0.6, 0.4], population=2)
CHANGING = NET.replace(
    beta=[BETA, 2 * BETA[::-1]],
    delta=[DELTA, 2 * DELTA[::-1]],
    interval=0.5,
    periodic=True,
    background=[0, 0.2, 0.1, 0],
)
TIMES = [0, 0.5, 2]


def laws(chain, law, step):
    """The law of the state and the mean cases so far, at each of TIMES."""
    cases, found = law @ (chain.infectious + chain.exposed).sum(1), []
    for k in range(9):
        found += [(law, cases)] if k * STEP in TIMES else []
        snapshot = k // 2 % chain.net.snapshots
        if step is None:
            cases += chain.cost(law, 1.0, spans=[(STEP, snapshot, 0)])
            cases -= law @ (chain.infectious + chain.exposed).sum(1)
            law = expm_multiply(STEP * chain.generator(snapshot)[0].T, law)
        else:
            matrix, new = chain.step(STEP, snapshot)
            law, cases = law @ matrix, cases + law @ new.sum(1)
    return found


def check(runs, chain, law, step):
    for k, (now, cases) in enumerate(laws(chain, law, step)):
        for counts, exact in [(runs.infected, chain.infectious), (runs.exposed, chain.exposed)]:
            if counts is not None:
                chances = np.bincount(exact.sum(1).astype(int), now)
                assert p_value(np.bincount(counts[:, k], minlength=len(chances)), chances) > 1e-4
        assert_allclose(runs.probability[k], now @ chain.infectious / chain.people, atol=0.012)
        seen = np.asarray(runs.cases[:, k], float)
        assert abs(seen.mean() - cases) <= 4.5 * seen.std() / len(seen) ** 0.5 + 1e-9
    assert (runs.exposed is not None) == bool(chain.model.latent)
    # The joint law of the last state, with each part as digits in base 3.
    digits = 3 ** np.arange(len(runs.state) * chain.net.n)
    parts = chain.infectious, chain.immune, chain.exposed
    codes, which = np.unique(np.hstack(parts[: len(runs.state)]) @ digits, return_inverse=True)
    seen = np.bincount(np.searchsorted(codes, np.hstack(runs.state) @ digits), minlength=len(codes))
    assert p_value(seen, np.bincount(which, now)) > 1e-4


@pytest.mark.parametrize(
    ("net", "model", "method", "step"),
    [
        *[(NET, model, "auto", None) for model in (SEIR, SIRS, SEIRS, SHAPED)],
        (NET, Compartments(0.7, 0.0), "auto", None),
        slow(CHANGING, SHAPED, "auto", None),
        (TOWNS, Compartments(0.9, 0.8, 2, 2), "auto", None),
        (CHANGING, SEIRS, "queue", STEP),
        slow(NET, SHAPED, "queue", STEP),
        slow(CHANGING, SEIRS, "sweep", STEP),
        slow(NET, SHAPED, "sweep", STEP),
        slow(TOWNS, Compartments(0.9, 0.8, 2, 2), "auto", STEP),
    ],
)
def test_runs_follow_the_master_equation(net, model, method, step):
    chain, initial = PhasedChain(net, model), [0.6, 0.3, 0, 0][: net.n]
    start = {"immune": [0.1, 0.3, 0.2, 0][: net.n] if model.removes else 0.0}
    start["exposed"] = 0.1 if model.latent else 0.0
    options = {"model": model, "method": method, "step": step, "cost": COST[: net.n]}
    runs, law = run(net, initial, **start, **options), chain.initial(initial, **start)
    check(runs, chain, law, step)
    if step is None and not net.temporal:
        exact = chain.cost(law, COST[: net.n] / chain.people, 2.0, "time")
        assert abs(runs.mean_cost - exact) < 4.5 * runs.cost_error


@pytest.mark.parametrize(
    ("net", "method", "step"),
    [
        (NET, "queue", None),
        (TOWNS, "queue", None),
        slow(NET, "frontier", None),
        slow(NET, "thinning", None),
        slow(NET, "thinning", STEP),
        slow(NET, "sweep", STEP),
        slow(TOWNS, "frontier", None),
        slow(TOWNS, "sweep", STEP),
    ],
)
def test_one_source_and_immunity(net, method, step):
    chain, weights, immune = (
        PhasedChain(net, "sir"),
        [3, 1, 0, 2][: net.n],
        [0.5, 0.3, 0.2, 1][: net.n],
    )
    options = {"model": "sir", "method": method, "step": step, "cost": None}
    runs = run(net, weights, sources="one", immune=immune, **options)
    check(runs, chain, chain.initial(weights, one=True, immune=immune), step)
    assert (runs.cases[:, 0] == 1).all()
    assert_allclose(np.asarray(runs.ever) @ chain.people, np.asarray(runs.cases).mean(0), rtol=1e-5)


@pytest.mark.parametrize(
    ("method", "step", "cost"),
    [
        ("frontier", None, COST),
        ("thinning", None, None),
        ("thinning", STEP, COST),
        ("sweep", STEP, COST),
    ],
)
def test_the_released_methods_count_reinfections(method, step, cost):
    chain = PhasedChain(NET, "sis")
    check(run(method=method, step=step, cost=cost), chain, chain.initial(INITIAL), step)


@pytest.mark.slow
def test_cases_in_stepped_populations_pass_32_bits():
    net = js.Network([0], [0], 4.0, 2.0, population=2e9)
    runs = run(net, 0.5, step=STEP, runs=2, times=[2.0], cost=None)
    assert_allclose(runs.cases, 1e9 + 8 * 5e8, rtol=1e-3)


@pytest.mark.parametrize("method", ["queue", slow("frontier")])
def test_a_closed_node_is_infected_only_as_a_known_source(method):
    net, options = (
        NET.replace(closed=[1, 1, 0, 0]),
        {"method": method, "model": "sir", "cost": None},
    )
    assert_array_equal(run(net, **options).ever[-1, :2], [1, 0])
    drawn = run(net, [1, 0, 0, 1], sources="one", immune=0.1, **options)
    assert drawn.ever[-1, 0] == 0 and drawn.cases[:, 0].mean() == pytest.approx(0.5, abs=0.012)
    assert_array_equal(js.mean_field(net, INITIAL, [1.0], step=STEP)[:, 1], 0)
    goal = ExpectedCost([0, 1, 0, 0], INITIAL, sources="each")
    assert js.evaluate(net, goal) == 0 < js.evaluate(NET, goal)


@pytest.mark.parametrize("shape", [0.3, 1.0, 2.5, 400.0])
def test_periods_are_gamma_distributed(shape):
    net, model = js.Network([0], [1], 0.0, 0.5), Compartments(3.0, math.inf, shape, shape)
    options = {"key": 1, "runs": 100_000, "times": [1e4], "record": True}
    cases = js.simulate(net, 0, exposed=[1, 0], model=model, **options).line_list
    assert kstest(cases.onset, gamma(shape, scale=3 / shape).cdf).pvalue > 1e-4
    assert kstest(cases.recovery - cases.onset, gamma(shape, scale=2 / shape).cdf).pvalue > 1e-4


def test_a_latent_gamma_model_matches_eons_non_markovian_sir():
    import EoN
    import networkx as nx

    graph, random = nx.barabasi_albert_graph(150, 2, seed=0), np.random.default_rng(0)
    first, model = [7, 37, 67], Compartments(1.5, infectious_shape=2.5, latent_shape=3.3)

    def course(node, neighbours):
        latent, lasts = random.gamma(3.3, 1.5 / 3.3) * (node not in first), random.gamma(2.5, 0.8)
        waits = {other: random.exponential(1 / 0.35) for other in neighbours}
        return {other: latent + w for other, w in waits.items() if w < lasts}, latent + lasts

    theirs = []
    for _ in range(500):
        t, s, i, _ = EoN.fast_nonMarkov_SIR(
            graph, trans_and_rec_time_fxn=course, initial_infecteds=first
        )
        at = np.searchsorted(t, [6, 1e3], side="right") - 1
        theirs.append([*(150 - s[at]), i[at[0]]])
    net, initial = js.Network.from_networkx(graph, 0.35, 0.5), np.isin(np.arange(150), first)
    runs = js.simulate(net, initial, key=0, runs=5000, times=[6, 1e3], model=model)
    ours = [*runs.cases.T, (runs.infected + runs.exposed)[:, 0]]
    for until in (6.0, math.inf):
        goal = ExpectedCost(1.0, initial, model, until, sources="each")
        ours.append(goal.sampler(net).sample(5000).cases)
    for own, other in zip(ours, np.array(theirs).T[[0, 1, 2, 0, 1]], strict=True):
        assert ks_2samp(own, other).pvalue > 1e-3


@pytest.mark.parametrize(
    ("net", "model", "step"),
    [(CHANGING, SEIRS, None), (CHANGING, "sis", STEP), (TOWNS, SHAPED, None), (NET, Front(), None)],
)
def test_recorded_events_replay_to_the_same_counts(net, model, step):
    times = np.array([0.25, 1, 3])
    options = {"key": 2, "runs": 300, "times": times, "model": model, "step": step, "start": 0.25}
    runs = js.simulate(net, 0.4, record=True, **options)
    assert_array_equal(runs.infected, js.simulate(net, 0.4, method="queue", **options).infected)
    cases = runs.line_list
    assert list(runs.events) == ["run", "time", "source", "target"]
    assert cases.sort_values(["run", "time"], kind="stable").index.is_monotonic_increasing
    for k, time in enumerate(times):
        ill = cases[(cases.onset <= time) & (time < cases.recovery)]
        assert_array_equal(
            np.bincount(cases.run[cases.time <= time], minlength=300), runs.cases[:, k]
        )
        assert_array_equal(np.bincount(ill.run, minlength=300), runs.infected[:, k])
        people = 300 * (1 if net.population is None else net.population)
        assert_allclose(
            np.bincount(ill.target, minlength=net.n) / people, runs.probability[k], 1e-6
        )
    passed = cases[cases.source >= 0].reset_index()
    assert set(zip(passed.source, passed.target, strict=True)) <= set(
        zip(net.source, net.target, strict=True)
    )
    pairs = passed.merge(cases, left_on=["run", "source"], right_on=["run", "target"])
    able = pairs[(pairs.onset_y < pairs.time_x) & (pairs.time_x <= pairs.recovery_y)]
    assert able["index"].nunique() == len(passed) > 100


def test_a_record_keeps_to_its_memory():
    options = {"key": 0, "times": [20.0], "runs": 5000}
    with pytest.raises(ValueError, match=r"infections, which need .* record about [\d,]+ runs"):
        js.simulate(NET, 1.0, record=True, memory=10**6, **options)
    with pytest.raises(ValueError, match="pass record=True"):
        _ = js.simulate(NET, 1.0, method="queue", **options).events
    with pytest.raises(ValueError, match="outside them"):
        jax.jit(lambda p: js.simulate(NET, p, record=True, **options))(0.5)


def test_a_front_crosses_at_the_rate_of_each_hour():
    line = js.Network([0, 1], [1, 2], [[0.5, 9], [0, 0], [2, 0.25]], 1.0, interval=1.0)
    options = {"key": 0, "times": [99.0], "record": True}
    still = js.simulate(line, [1, 0, 0], model=Front(0), runs=1, cost=1.0, **options)
    assert_allclose(still.events.time, [0, 2.25, 6.25], rtol=1e-6)
    assert_allclose(still.cost, 3 * 99 - 8.5, rtol=1e-6)
    noisy = js.simulate(line.average(), [1, 0, 0], model=Front(0.3), runs=20_000, **options).events
    assert kstest(noisy.time[noisy.target == 1], lognorm(0.3, scale=1.2).cdf).pvalue > 1e-4


@pytest.mark.parametrize("method", ["queue", slow("sweep")])
def test_latent_runs_go_on_from_their_state(method):
    step, chain = STEP if method == "sweep" else None, PhasedChain(CHANGING, SEIRS)
    options = {"model": SEIRS, "method": method, "step": step}
    before = run(CHANGING, immune=0.2, times=[0, 0, 0.5], **options)
    after = run(CHANGING, before.state, key=1, runs=None, start=0.5, times=[0.5, 0.5, 2], **options)
    assert_array_equal(after.exposed[:, 0], before.exposed[:, -1])
    law = laws(chain, chain.initial(INITIAL, immune=0.2), step)[-1][0]
    for part, exact in zip(
        after.state, (chain.infectious, chain.immune, chain.exposed), strict=True
    ):
        assert_allclose(part.mean(0), law @ exact, atol=0.012)


@pytest.mark.slow
def test_the_mean_field_follows_the_equations_of_the_phases():
    model, matrix = Compartments(0.9, 0.8, 2, 3), NET.to_scipy().T

    def change(_, flat):
        e1, e2, e3, i1, i2, r, _ = y = flat.reshape(7, 4)
        new, a, b = (1 - y[:6].sum(0)) * (matrix @ (i1 + i2)), 3 / 0.9, 2 * DELTA
        rows = new - a * e1, a * (e1 - e2), a * (e2 - e3), a * e3 - b * i1, b * (i1 - i2)
        return np.ravel([*rows, b * i2 - r / 0.8, new])

    first = np.outer([0.1, 0, 0, 0.3, 0, 0.2, 0.4], np.ones(4))
    exact = solve_ivp(change, (0, 3), first.ravel(), rtol=1e-10, atol=1e-12).y[:, -1].reshape(7, 4)
    options = {"exposed": 0.1, "immune": 0.2, "return_removed": True, "return_cases": True}
    found = np.array(js.mean_field(NET, 0.3, [3.0], model, **options))[:, 0]
    assert_allclose(found, [exact[3] + exact[4], exact[5], exact[6]], rtol=1e-5)

    def cases(beta):
        return js.mean_field(NET.replace(beta=beta), 0.3, [3.0], model, 0.01, **options)[2].sum()

    assert cases(BETA) == pytest.approx(exact[6].sum(), rel=0.005)
    slope = (cases(1.01 * BETA) - cases(0.99 * BETA)) / 0.02
    assert_allclose(jax.grad(cases)(BETA) @ BETA, slope, rtol=2e-3)


@pytest.mark.slow
def test_large_populations_in_steps_follow_the_mean_field():
    net, model = CHANGING.replace(population=1e8), Compartments(0.9, 0.8, 2, 3)
    options = {"model": model, "step": STEP, "exposed": 0.1, "immune": 0.2, "times": TIMES}
    runs = js.simulate(net, 0.3, key=0, runs=20, **options)
    field, cases = js.mean_field(net, 0.3, form="product", return_cases=True, **options)
    assert_allclose(runs.probability, field, atol=1e-4)
    assert_allclose(runs.cases.mean(0), 1e8 * cases.sum(1), rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Compartments(latent=-1), "latent is -1"),
        (lambda: Compartments(immunity=math.nan), "immunity is nan"),
        (lambda: Compartments(latent_shape=2), "no latent period"),
        (lambda: Front(-0.1), "noise is -0.1"),
        (lambda: run(model=Front(), step=STEP), "leave step out"),
        (lambda: run(TOWNS, 0.1, model=Front()), "no meaning for populations"),
        (lambda: run(model=SEIR, method="thinning"), "use queue"),
        (lambda: run(model=Compartments(0.1), step=STEP), "latent phase, 10"),
        (lambda: run(model=Compartments(infectious_shape=2.4), step=STEP), "Use 2;"),
        (lambda: run(TOWNS, 0.1, cost=None, step=STEP, record=True), "Leave step out"),
        (lambda: run(NET, 0, sources="one"), "0 everywhere"),
        (lambda: run(NET, run(method="queue").state, model=SHAPED), "how far each period"),
        (lambda: run(NET, run(method="queue").state, immune=0.1), "leave out immune"),
        (lambda: js.mean_field(NET, 0.1, [1], Front()), "needs compartments"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_equal_models_hash_alike():
    assert (
        len({Compartments(2), Compartments(np.float32(2)), Compartments(jax.numpy.array(2.0))}) == 1
    )
