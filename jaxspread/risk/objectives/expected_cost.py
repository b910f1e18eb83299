"""The cost of outbreaks as they really happen, by Monte Carlo."""

import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxspread._checks import Floats, is_traced, one_of, whole
from jaxspread._keys import random_key
from jaxspread.dynamics import arguments
from jaxspread.dynamics.compartments import Model, as_model
from jaxspread.dynamics.execution.host import call_on_host, launcher_for
from jaxspread.dynamics.execution.layout import check_size, pick_devices
from jaxspread.dynamics.progress import reporter
from jaxspread.dynamics.schedule import clocks, fixed
from jaxspread.network import Network
from jaxspread.network.labels import join, labelled, per_node
from jaxspread.risk.objective import Objective
from jaxspread.risk.timeline import Clock

if TYPE_CHECKING:
    from jaxspread.dynamics.outbreaks.sampler import Sampler

DEFAULT_RUNS = 10_000
_SAME_TIME = 1e-6  # Durations may have been computed in float32.
_RATES = ("beta", "delta", "background")
_OF_NETWORK = (*_RATES, "population", "closed")


class ExpectedCost(Objective):
    """The mean cost of simulated outbreaks: cases, hectares or money, with no bound in between.

    `evaluate` estimates it from runs, and ``jax.grad`` of that is unbiased in the network's rates
    and in `cost`. Gradients come from dominator trees where a model allows (Xie et al. 2023), and
    from the score function elsewhere. A rate of 0 stands for no edge, and is given the gradient 0.

    Args:
        cost: what each node costs, or in a population each person; a scalar or ``(n,)``.
        outbreak: where outbreaks start, as `sources` reads it; a scalar or ``(n,)``.
        model: ``"sis"``, ``"sir"``, any `Compartments`, or a `Front`.
        until: the time at which runs end. By default they go on until nobody is infected.
        per: ``"case"`` charges `cost` once for each infection, and ``"time"`` for each unit of time
            infectious.
        sources: ``"one"`` starts each run at one node, drawn in proportion to `outbreak`.
            ``"each"`` infects each node, or each of its people, with probability `outbreak`.
        discount_rate: cost at time ``t`` counts ``exp(-discount_rate t)`` times.
        worst_share: take the mean of this share of the runs, the costliest. That is the
            conditional value at risk (Rockafellar and Uryasev 2000).
        immune, exposed: the shares of each node that start immune, and in the latent period.
        stages: how many times a plan spends money. The rates of the last stage last to the end.
        stage_length: the time between stages; by default the `interval` of a changing network.

    >>> import jaxspread as js
    >>> net = js.Network([0, 1], [1, 2], beta=4.0, delta=1.0)
    >>> goal = ExpectedCost(cost=1.0, outbreak=[1, 0, 0])
    >>> round(float(js.evaluate(net, goal, runs=100_000)), 1)  # 1 + 0.8 + 0.8**2
    2.4
    """

    cost: Floats
    outbreak: Floats
    model: Model = eqx.field(static=True)
    until: float = eqx.field(static=True)
    per: str = eqx.field(static=True)
    sources: str = eqx.field(static=True)
    discount_rate: float = eqx.field(static=True)
    worst_share: float = eqx.field(static=True)
    immune: Floats
    exposed: Floats
    stages: int = eqx.field(static=True)
    stage_length: float | None = eqx.field(static=True)

    def __init__(
        self,
        cost: object,
        outbreak: object,
        model: str | Model = "sir",
        until: float = math.inf,
        per: str = "case",
        sources: str = "one",
        discount_rate: float = 0.0,
        worst_share: float = 1.0,
        *,
        immune: object = 0.0,
        exposed: object = 0.0,
        stages: int = 1,
        stage_length: float | None = None,
    ) -> None:
        self.sources = one_of("sources", sources, ("one", "each"))
        most = 1 if sources == "each" else math.inf
        self.cost = labelled("cost", cost, "node")
        self.outbreak = labelled("outbreak", outbreak, "node", 0, most, missing=0)
        self.model = as_model(model)
        endless = not is_traced(until) and np.ndim(until) == 0 and until == math.inf
        self.until = math.inf if endless else fixed("until", until)
        self.per = one_of("per", per, ("case", "time"))
        self.discount_rate = fixed("discount_rate", discount_rate)
        self.worst_share = fixed("worst_share", worst_share, 0, 1, open_low=True)
        self.immune = labelled("immune", immune, "node", 0, 1, missing=0)
        self.exposed = labelled("exposed", exposed, "node", 0, 1, missing=0)
        self.stages = whole("stages", stages, 1)
        if stage_length is not None and self.stages == 1:
            raise ValueError(
                "stage_length has no effect on one stage: give stages, or leave it out."
            )
        length = (
            None if stage_length is None else fixed("stage_length", stage_length, open_low=True)
        )
        self.stage_length = length

    def check(self, net: Network) -> None:
        """Refuse a network on which these runs have no meaning, or no end."""
        self.node_values(net)
        arguments.check_model(net, self.model)
        arguments.check_ending(net, self.model, self.until, self.discount_rate, self.per == "time")
        arguments.people(net)
        shares = self.sources, self.immune, self.exposed
        arguments.beginning(net, self.model, self.outbreak, *shares, name="outbreak")
        clocks(net, None, 0.0)
        self.clock(net)

    def clock(self, net: Network) -> Clock | None:
        """When money is spent, if there are stages."""
        if self.stages == 1:
            return None
        step = net.interval if net.temporal else self.stage_length
        if step is None:
            raise ValueError(f"There are {self.stages} stages: give their length as stage_length.")
        length = self.stage_length or step
        steps = round(length / step)
        if not math.isclose(steps * step, length, rel_tol=_SAME_TIME):
            raise ValueError(
                f"stage_length is {length:g}, which is not a whole number of the network's "
                f"snapshots, of {step:g} each. Use {max(steps, 1) * step:g}."
            )
        end = arguments.last_time(self.until, self.discount_rate)
        if (self.stages - 1) * length >= end:
            raise ValueError(
                f"The runs end at {end:g}, before the last of {self.stages} stages of {length:g} "
                "begins. Ask for fewer or shorter stages."
            )
        return Clock(step, self.stages, True, steps, until=end)

    def node_values(self, net: Network) -> tuple[Floats, Floats]:
        """Cost and outbreak weight, each with one entry per node of `net`."""
        return per_node("cost", self.cost, net), per_node("outbreak", self.outbreak, net, missing=0)

    def sampler(self, net: Network, key: Array | int = 0, **options: Any) -> "Sampler":
        """What draws this objective's runs on `net`, on NumPy arrays.

        Args:
            net: the network.
            key: a JAX key or a seed. `evaluate` with the same key takes the runs from 0 up.
            options: further arguments of `Sampler`: `known`, `sites` and `launcher`.

        Returns:
            A `Sampler`, which also gives standard errors and the gain from closing each node.
        """
        from jaxspread.dynamics.outbreaks.sampler import Sampler

        goal = join(net, self)
        names = "until", "per", "sources", "discount_rate", "worst_share", "immune", "exposed"
        options = {name: getattr(goal, name) for name in names} | options
        return Sampler(net, goal.cost, goal.outbreak, goal.model, key=key, **options)

    def value(self, net: Network, key: Array | int | None = None, runs: int | None = None) -> Array:
        """The estimate from `runs` runs, which `evaluate` returns."""
        count = DEFAULT_RUNS if runs is None else whole("runs", runs, 1)
        check_size(runs=count)
        data = jax.random.key_data(random_key(0 if key is None else key))
        inputs = {name: getattr(net, name) for name in _OF_NETWORK}
        inputs |= {name: getattr(self, name) for name in ("outbreak", "immune", "exposed")}
        inputs["cost"] = self.node_values(net)[0]
        inputs["key"] = data
        moving = {name: leaf for name, leaf in inputs.items() if is_traced(leaf)}
        known = jax.tree.map(np.asarray, {k: v for k, v in inputs.items() if k not in moving})
        estimate = _Estimate(net, self, count, known)
        if not moving:
            return estimate({}, ())[0]
        value = jax.custom_jvp(lambda moving: estimate(moving, ())[0])
        value.defjvp(estimate.tangent, symbolic_zeros=True)
        return value(moving)


class _Estimate:
    """The value and its gradients, as a function of those inputs that JAX traces."""

    def __init__(
        self, net: Network, goal: ExpectedCost, runs: int, known: dict[str, Floats]
    ) -> None:
        # Only the static parts are kept, since a callback outlives the tracers.
        self.graph, self.runs, self.known = net.graph, runs, known
        self.clock = {
            name: getattr(net, name) for name in ("interval", "periodic", "background_interval")
        }
        names = "model", "until", "per", "sources", "discount_rate", "worst_share"
        self.options = {name: getattr(goal, name) for name in names}

    def __call__(
        self, moving: dict[str, Floats], names: tuple[str, ...]
    ) -> tuple[Array, dict[str, Array]]:
        """The value, and its gradients in the inputs that `names` lists."""
        from jaxspread.dynamics.outbreaks.sampler import Sampler

        traced, real = is_traced(moving, jnp.zeros(())), jnp.result_type(float)
        launcher = launcher_for(pick_devices(None, traced), None, traced)
        want = {"cost" if name == "cost" else "rates" for name in names}

        def draw(values: dict[str, np.ndarray]) -> tuple[float, dict[str, np.ndarray]]:
            given: dict[str, Any] = self.known | values
            rates = {name: given.pop(name) for name in _OF_NETWORK}
            net = Network(self.graph, None, **rates, **self.clock)
            sampler = Sampler(net, **given, **self.options, launcher=launcher)
            with reporter(False if traced else None) as report:
                found = sampler.sample(self.runs, want=want, report=report)
            slopes = {"cost": found.cost_gradient}
            for name in set(names) - {"cost"}:
                rate = getattr(net, name)
                slopes[name] = getattr(found, f"log_{name}") / np.where(rate > 0, rate, np.inf)
            return found.value, {name: np.asarray(slopes[name]) for name in names}

        shapes = {name: jax.ShapeDtypeStruct(moving[name].shape, real) for name in names}
        return call_on_host(draw, (jax.ShapeDtypeStruct((), real), shapes), moving)  # type: ignore[arg-type, return-value]

    def tangent(
        self, primals: tuple[dict[str, Floats]], tangents: tuple[dict[str, Floats]]
    ) -> tuple[Array, Array]:
        """The forward rule, which is linear in the tangents and so serves reverse mode too."""
        (moving,), (changes,) = primals, tangents
        # Populations and closures are whole numbers, so like the key they have no derivative.
        changes = {
            name: change
            for name, change in changes.items()
            if not isinstance(change, SymbolicZero) and name not in ("population", "closed", "key")
        }
        if others := sorted(changes.keys() - {*_RATES, "cost"}):
            raise TypeError(
                f"ExpectedCost has gradients in the rates and in cost, not in {others[0]}. "
                "Close over that, or pass it through jax.lax.stop_gradient."
            )

        def no_second(*_: object) -> tuple[Any, Any]:
            raise TypeError(
                "ExpectedCost has no second derivatives. Take differences of gradients that share "
                "a key, or differentiate mean_field."
            )

        first = jax.custom_jvp(lambda moving: self(moving, tuple(changes)))
        first.defjvp(no_second)
        value, slopes = first(moving)
        terms = ((slopes[name] * change).sum() for name, change in changes.items())
        return value, sum(terms, jnp.zeros_like(value))
