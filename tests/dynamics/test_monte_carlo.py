"""Monte Carlo against the master equation, EoN and the bounds."""

import numpy as np
import pytest
from numpy.linalg import matrix_power
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import ks_2samp

import jaxspread as js
from tests.support.master_equation import Chain
from tests.support.small_outbreaks import BETA, COST, DELTA, INITIAL, NET, STEP, p_value, run

METHODS = [("frontier", None), ("thinning", None)]
METHODS += [("frontier", STEP), ("thinning", STEP), ("sweep", STEP)]
METHODS += [("queue", None), ("queue", STEP)]
NOISE = 4.5 * 0.5 / 200  # 4.5 standard errors of a share of 40,000 runs


def transition(chain, time, step, *phase):
    if step is None:
        return chain.flow(time, *phase)
    return matrix_power(chain.step(step, *phase), round(time / step))


def check(runs, chain, moves):
    """Compare each output time, and the joint law of the last state."""
    law = chain.initial(INITIAL)
    for k, move in enumerate(moves):
        law = law @ move
        assert_allclose(runs.probability[k], law @ chain.share, atol=NOISE)
        counts = np.bincount(chain.infected.sum(1), law)
        assert p_value(np.bincount(runs.infected[:, k], minlength=len(counts)), counts) > 1e-4
    assert p_value(chain.count(runs.state), law) > 1e-4
    assert_allclose(runs.probability[-1], runs.state.infected.mean(0) / chain.people, rtol=1e-5)
    return law


@pytest.mark.parametrize("model", ["sis", "sir"])
@pytest.mark.parametrize(("method", "step"), METHODS)
def test_states_and_cost_follow_the_master_equation(method, step, model):
    chain = Chain(NET, model)
    discount = {"discount_rate": 0.7} if step is None else {"discount": 0.8}
    runs = run(method=method, step=step, model=model, **discount)
    check(runs, chain, [transition(chain, time, step) for time in (0, 0.5, 1.5)])

    first, price, same = chain.initial(INITIAL), chain.share @ COST, np.eye(len(chain.states))
    if step is None:
        total = np.linalg.solve(0.7 * same - chain.generator(), same - np.exp(-1.4) * chain.flow(2))
    else:
        total = sum(matrix_power(0.8 * chain.step(step), k) for k in range(9))
    assert abs(runs.mean_cost - first @ total @ price) < 4 * runs.cost_error
    assert runs.cost_error == pytest.approx(float(np.std(runs.cost, ddof=1)) / 200, rel=1e-3)

    for node in range(4):  # Never infected: the chain is killed where the node is infected.
        clean = np.diag(1.0 - chain.infected[:, node])
        if step is None:
            survive = expm(2 * clean @ chain.generator() @ clean)
        else:
            survive = matrix_power(chain.step(step) @ clean, 8)
        assert runs.ever[-1, node] == pytest.approx(1 - (first @ clean @ survive).sum(), abs=NOISE)


@pytest.mark.parametrize("model", ["sis", "sir"])
@pytest.mark.parametrize("speed", [1, 40])
def test_thinning_without_times_of_firings(model, speed):
    """At speed 40 a segment spans several blocks; node 2 stays slow, so its law shows the time."""
    net = NET.replace(beta=BETA * [speed, 1, 1, speed, 1, 1, speed])
    chain, runs = Chain(net, model), run(net, method="thinning", model=model, cost=None)
    check(runs, chain, [chain.flow(time) for time in (0, 0.5, 1.5)])


@pytest.mark.parametrize(("method", "step"), [METHODS[0], *METHODS[3:]])
def test_periodic_snapshots_and_seasonal_background(method, step):
    net = NET.replace(
        beta=[BETA, 2 * BETA[::-1], 0 * BETA],
        delta=[DELTA, DELTA[::-1], 3 * DELTA],
        interval=0.5,
        periodic=2,
        background=[[0, 0, 0.8, 0], [0.1, 0, 0, 0.6]],
        background_interval=0.75,
    )
    chain, runs = Chain(net), run(net, method=method, step=step, start=0.25, times=[0.25, 1, 2.25])
    phases = zip([0, 1, 1, 2, 2, 1, 1, 2], [0, 0, 1, 1, 1, 0, 0, 0], strict=True)
    moves = [transition(chain, 0.25, step, *phase) for phase in phases]
    product = np.linalg.multi_dot
    check(runs, chain, [np.eye(16), product(moves[:3]), product(moves[3:])])

    # Edge 1 -> 2 is open only before edge 0 -> 1.
    early, late = 4 * np.eye(7)[[1, 0]]
    net = net.replace(beta=[early, late, late], delta=np.zeros((3, 4)), background=np.zeros((2, 4)))
    runs = run(net, [1, 0, 0, 0], method=method, step=step, start=0.25, times=[0.25, 1, 2.25])
    assert runs.ever[-1, 1] > 0.99 and runs.ever[-1, 2] == 0


@pytest.mark.parametrize(("method", "step"), [METHODS[0], *METHODS[4:6]])
def test_populations(method, step):
    net = NET.replace(population=[2, 3, 1, 2], background=[0, 0.2, 0.1, 0])
    for model in ("sis", "sir"):
        chain, runs = Chain(net, model), run(net, step=step, model=model, method=method)
        law = check(runs, chain, [transition(chain, time, step) for time in (0, 0.5, 1.5)])
    ever = law @ ((chain.infected + chain.removed) / chain.people)
    assert_allclose(runs.ever[-1], ever, atol=NOISE)


def test_large_populations_follow_the_product_form():
    net = NET.replace(population=[5e8, 1e9, 2e7, 3e8], background=[0, 0.2, 0.1, 0])
    runs = run(net, step=STEP, runs=600, discount=0.9)
    path = js.mean_field(net, INITIAL, np.arange(9) * STEP, step=STEP, form="product")
    assert_allclose(runs.probability, path[np.array([0, 2, 8])], atol=3e-5)
    assert runs.mean_cost == pytest.approx(float(0.9 ** np.arange(9) @ path @ COST), rel=1e-4)
    assert runs.ever is None


@pytest.mark.parametrize(("method", "step"), METHODS)
def test_restart_from_the_last_state(method, step):
    chain, options = Chain(NET, "sir"), {"method": method, "step": step, "model": "sir"}
    before = run(**options)
    after = run(NET, before.state, key=1, runs=None, **options)
    assert (after.infected[:, 0] == before.infected[:, -1]).all()
    assert (after.state.removed >= before.state.removed).all()
    law = chain.initial(INITIAL) @ transition(chain, 4, step)
    assert p_value(chain.count(after.state), law) > 1e-4


@pytest.mark.parametrize(("method", "step"), METHODS)
def test_zeros_and_certainties(method, step):
    options = {"method": method, "step": step, "runs": 40_000}
    still = run(NET.replace(beta=0, delta=0), [1, 0, 1, 0], **options)
    assert (still.probability == np.array([1, 0, 1, 0])).all()
    assert_allclose(still.cost, 2 if step is None else 2.25, rtol=1e-6)
    nothing = run(NET, 0, **options)
    assert not nothing.infected.any() and not nothing.ever.any() and nothing.mean_cost == 0
    if step:
        wave = run(
            NET.replace(beta=4 * np.eye(7)[[0, 1, 2]].sum(0), delta=4), [1, 0, 0, 0], **options
        )
        assert (wave.probability == np.eye(4)[[0, 2, 2]]).all()


@pytest.mark.parametrize("method", ["frontier", "thinning", "queue"])
@pytest.mark.slow
def test_extinction_ends_a_run_and_cost_stays_under_impact(method):
    net = NET.replace(delta=2 * DELTA + 1)
    runs = run(net, times=[0, 1, 1e12], method=method, discount_rate=0.1)
    assert not runs.infected[:, -1].any()
    chain = Chain(net)
    exact = np.linalg.solve(0.1 * np.eye(16) - chain.generator(), chain.share @ COST)
    assert abs(runs.mean_cost - chain.initial(INITIAL) @ exact) < 4 * runs.cost_error
    assert runs.mean_cost < js.evaluate(net, js.Risk(COST, INITIAL, 0.1, "total"))


@pytest.mark.parametrize("method", ["frontier", "queue"])
def test_a_tiny_rate_fires_as_rarely_as_it_should(method):
    """1e8 exposures beside busy edges: 0.01 infections at rate 1e-10, and 100 at 1e-6."""
    for rate, low, high in [(1e-10, 0, 1), (1e-6, 60, 140)]:
        net = NET.replace(beta=[0.05, 0, 0, rate, 0, 0, 0], delta=0)
        runs = run(net, [1, 0, 0, 0], times=[0, 1, 2500], method=method)
        assert low <= round(40_000 * float(runs.ever[-1, 3])) <= high


def test_hubs_match_eon_and_lie_under_the_mean_field():
    import EoN
    import networkx as nx

    graph, random = nx.DiGraph(nx.barabasi_albert_graph(150, 2, seed=0)), np.random.default_rng(0)
    nx.set_edge_attributes(graph, {edge: random.uniform(0, 0.6) for edge in graph.edges}, "beta")
    nx.set_node_attributes(graph, {node: random.uniform(0.3, 1) for node in graph}, "delta")
    net, initial, times = js.Network.from_networkx(graph), np.arange(150) % 30 == 7, [0, 1, 3]
    for model, peer in [("sir", EoN.fast_SIR), ("sis", EoN.fast_SIS)]:
        options = {"transmission_weight": "beta", "recovery_weight": "delta", "rng": random}
        options["initial_infecteds"] = np.flatnonzero(initial).tolist()
        theirs = [peer(graph, 1, 1, tmax=3, **options)[2][-1] for _ in range(400)]
        runs = js.simulate(net, initial, key=0, runs=4000, times=times, model=model)
        assert ks_2samp(runs.infected[:, -1], theirs).pvalue > 1e-3
    field, linear = (js.mean_field(net, initial, times, form=form) for form in ("ode", "linear"))
    assert (runs.probability <= field + 4 * np.sqrt(field * (1 - field) / 4000)).all()
    assert (field <= linear + 1e-7).all()
    final = np.asarray(runs.infected[:, -1])
    assert max(abs(np.corrcoef(final[k:], final[:-k])[0, 1]) for k in (1, 2, 32, 500)) < 0.06


@pytest.mark.parametrize(
    ("method", "step", "population", "cost", "sums"),
    [
        ("auto", None, None, COST, [1490182775, 1259872030]),
        ("thinning", None, None, None, [1480727716, 1249590419]),
        ("thinning", STEP, None, COST, [1557861964, 1329178037]),
        ("sweep", STEP, None, COST, [1560963872, 1342956784]),
        ("sweep", STEP, [2, 3, 1, 2], COST, [3864892134, 3268678759]),
    ],
)
def test_a_key_gives_the_runs_of_the_first_release(method, step, population, cost, sums):
    """The sums weigh each run's last count by its number, and come from version 0.1.0."""
    net = NET.replace(population=population, background=population and [0, 0.2, 0.1, 0])
    for model, expected in zip(("sis", "sir"), sums, strict=True):
        runs = run(net, method=method, step=step, cost=cost, model=model)
        assert np.arange(40_000) @ np.asarray(runs.infected[:, -1], int) == expected
