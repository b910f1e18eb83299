"""From parameters to one-step predictions, for every kind of observation.

A record is read row by row. Each step predicts the next row from the current state, then corrects
the state by what was seen. Where nothing was seen the prediction stands, so gaps and unseen nodes
are rolled out. Arrays are ``(rows, nodes, outbreaks)``, and rates are per row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxspread._checks import Floats
from jaxspread.learning.clock import Forcing, Mixtures, in_force
from jaxspread.learning.course import Course, Pool, within
from jaxspread.learning.densities import censored
from jaxspread.learning.drift import Belief, Drift, Evidence, updated, weigh

# The largest chance of transmission in one step whose logarithm of escape is finite.
CERTAIN = 1 - 1e-12
# A weekday on which less than about this share of the usual cases is reported says little of them.
_QUIET_DAY = 0.1
# Fewer expected cases than this count as none, where they would divide.
NO_CASES = 1e-9
# The parameters of log transmission that `Forcing.terms` multiply, in order.
TERMS = ("change", "season", "covariate")

Part = dict[str, Floats]


class Situation(NamedTuple):
    pool: Pool
    belief: Belief | None


class Local(NamedTuple):
    """What one step of a node depends on, apart from its own state."""

    pressure: Floats
    recovery: Floats
    outside: Floats
    population: Floats


class Entry(NamedTuple):
    """One row of the record. `below` is the limit of a censored count, and otherwise 0."""

    value: Floats
    seen: Floats
    scored: Floats
    below: Floats


class Outlook(NamedTuple):
    """A row of counts before it is seen. Cases are fractions of each node.

    Attributes:
        old: the pool at the end of the row, without the row's own cases.
        fresh: where one of those cases is by then.
        spread, outside: the cases expected from the network, and from beyond it.
        power: the elasticity of `spread` in transmission: above 1 if a row holds generations.
    """

    old: Pool
    fresh: Pool
    spread: Floats
    outside: Floats
    power: Floats


class Row(NamedTuple):
    """The prediction of a row. All but the first two are None without a drift or shocks.

    Attributes:
        mean: given earlier rows, with the common factor z at its prediction.
        fitted: the same with z at its likeliest, given this row too.
        spread, power: the part of `mean` that z moves, by ``exp(power · z)``.
        variance: that of z given earlier rows.
    """

    mean: Floats
    fitted: Floats
    spread: Floats = None
    power: Floats = None
    variance: Floats = None
    evidence: Evidence | None = None


class Model(eqx.Module):
    """A record and everything fixed about its model. Equal shapes share compiled code.

    Attributes:
        censoring: the largest limit of a censored count, or 0.
        alone: whether derivatives leave out all that passes between nodes.
        steady: the stages that one case a row fills in the long run, ``(stages, nodes, 1)``.
    """

    kind: str = eqx.field(static=True)
    family: str = eqx.field(static=True)
    layout: tuple[tuple[str, int], ...] = eqx.field(static=True)
    function: Callable[..., Any] | None = eqx.field(static=True)
    censoring: int = eqx.field(static=True)
    course: Course
    params: Any
    features: Any
    source: np.ndarray
    target: np.ndarray
    population: np.ndarray
    immune: np.ndarray
    step: np.ndarray
    beta: np.ndarray
    delta: np.ndarray
    beta_groups: np.ndarray | None
    delta_groups: np.ndarray
    mixtures: Mixtures
    clock: Forcing
    values: np.ndarray
    seen: np.ndarray
    scored: np.ndarray
    below: np.ndarray
    unknown_initial: np.ndarray
    steady: np.ndarray
    alone: np.ndarray

    def has(self, *names: str) -> bool:
        """Whether there is a parameter of any of these names."""
        return any(name in names for name, _ in self.layout)

    @property
    def filtered(self) -> bool:
        """Whether the nodes share a drift or shocks."""
        return self.has("drift_size", "shock_size")

    @property
    def varying(self) -> bool:
        """Whether transmission has factors beyond those on the rates of the network."""
        return self.filtered or self.has(*TERMS, "regional")

    @property
    def plain(self) -> bool:
        """Whether the model is one pool with constant rates, whose derivatives have shortcuts."""
        reported = self.kind == "counts" and self.has("weekday", "gain", "clustering")
        staged = self.course.size > 1 or self.course.substeps > 1
        return not (self.varying or reported or staged or self.censoring)

    def split(self, theta: Floats) -> Part:
        """The parameter vector by name."""
        ends = np.cumsum([size for _, size in self.layout])
        return {
            name: theta[end - size : end]
            for (name, size), end in zip(self.layout, ends, strict=True)
        }

    def rates(self, part: Part) -> tuple[Floats, Floats]:
        """``beta`` and ``delta`` per unit of time, with a leading snapshot axis."""
        delta = self.delta * part["delta_factor"][self.delta_groups]
        if self.function is None:
            return self.beta * part["beta_factor"][self.beta_groups], delta
        beta = self.function(unflattened(self.params, part["params"]), self.features)
        # One rate per edge applies wherever the network has the edge.
        return jnp.where(self.beta > 0, beta, 0.0), delta

    def per_step(self, part: Part) -> tuple[Floats, Floats]:
        beta, delta = (self.step * self.mixtures.of(rate) for rate in self.rates(part))
        return beta, delta

    def log_factor(self, part: Part, clock: Forcing) -> Floats:
        """The logarithm of the factor on transmission into each node, apart from the drift."""
        total = jnp.zeros(len(self.population)) + part.get("regional", 0.0)
        if self.has(*TERMS):
            effects = jnp.concatenate([part[name] for name in TERMS if name in part])
            total += (clock.terms * effects).sum(-1)
        return total

    def outside(self, part: Part, clock: Forcing) -> Floats:
        """Infection from outside, per susceptible and step."""
        if "background_level" not in part:
            return clock.outside
        shape = jnp.concatenate([part["background_trend"], part["background_season"]])
        level = part["background_level"] / self.population.sum()
        if "regional_background" in part:
            level = level * jnp.exp(part["regional_background"])
        return level * jnp.exp(clock.covariates @ shape)[..., None]

    def hazard(self, exposure: Floats) -> Floats:
        """What an edge adds to the pressure on its target."""
        return exposure if self.kind == "counts" else -jnp.log1p(-jnp.minimum(exposure, CERTAIN))

    def local(self, part: Part, tables: Any, pool: Pool, clock: Forcing, drift: Floats) -> Local:
        beta, delta = (in_force(table, clock) for table in tables)
        n, infectious = len(self.population), self.course.transmitting(pool)[self.source]
        if not self.plain:
            infectious = held(infectious, self.alone & (self.source != self.target)[:, None])
        exposure = beta[:, None] * infectious
        factor = jnp.exp(self.log_factor(part, clock)[:, None] + drift) if self.varying else None
        if factor is not None and self.kind != "counts":
            exposure, factor = exposure * factor[self.target], None
        pressure = jax.ops.segment_sum(self.hazard(exposure), self.target, n)
        return Local(
            pressure if factor is None else pressure * factor,
            delta[:, None],
            jnp.broadcast_to(self.outside(part, clock), (n,))[:, None],
            self.population[:, None],
        )

    def dispersion(self, part: Part, mean: Floats) -> Floats:
        """The ψ in the variance ``mean + ψ mean²`` of a count."""
        dispersion = part.get("overdispersion", jnp.zeros(1))
        if "clustering" in part:
            return dispersion + part["clustering"] / (mean + NO_CASES)
        return dispersion

    def weekday(self, part: Part, day: Floats) -> Floats:
        """How many cases are reported on this day of the week, relative to the week's mean."""
        if "weekday" not in part:
            return 1.0
        return (len(part["weekday"]) * jax.nn.softmax(part["weekday"]))[day]

    def outlook(self, pool: Pool, local_of: Callable[[Pool], Local]) -> Outlook:
        """Roll `pool` out over one row of counts."""
        course, local = self.course, local_of(pool)
        ones = jnp.ones_like(pool.removed)
        if course.substeps == 1:
            spread, outside = pool.susceptible * local.pressure, pool.susceptible * local.outside
            old = course.moved(pool, local.recovery)
            return Outlook(old, course.entering(ones), spread, outside, ones)

        def substep(carry: tuple, _: None) -> tuple[tuple, None]:
            old, new, *cases = carry
            now = old.plus(new)
            share, local = now.susceptible / course.substeps, local_of(now)
            spread, outside = share * local.pressure, share * local.outside
            new = course.moved(new, local.recovery).plus(course.entering(spread + outside))
            old = course.moved(old, local.recovery)
            return (old, new, cases[0] + spread, cases[1] + outside), None

        nobody = jax.tree.map(jnp.zeros_like, pool)
        start = pool, nobody, 0 * ones, 0 * ones
        (old, new, spread, outside), _ = jax.lax.scan(substep, start, None, length=course.substeps)
        # Cases that nothing predicted are taken to be spread evenly over the row.
        least = NO_CASES / local.population
        new = new.plus(course.through_row(nobody, local.recovery, ones), least)
        return Outlook(old, nobody.plus(new, 1 / (spread + outside + least)), spread, outside, ones)

    def counted(
        self,
        part: Part,
        outlook: Outlook,
        belief: Belief | None,
        population: Floats,
        day: Floats,
        entry: Entry,
    ) -> tuple[Situation, Row]:
        """The state after a row of counts, and that row's prediction. `belief` is predicted."""
        weekday = self.weekday(part, day)
        reported = part["reporting"] * population
        spread, outside = (weekday * reported * c for c in (outlook.spread, outlook.outside))
        mean, cases, value = spread + outside, outlook.spread + outlook.outside, entry.value
        dispersion, row, real = self.dispersion(part, mean), Row(mean, mean), jnp.ones(())
        if self.censoring:
            likely = censored(entry.below, self.censoring, mean, dispersion)[1]
            value = jnp.where(entry.below > 0, likely, value)
        if belief is not None:
            shock, power = Drift.of(part).shock, outlook.power
            variance = belief.covariance[:, 0, 0] + shock
            evidence = weigh(variance, spread, power, outside, dispersion, value, entry.scored)
            evidence = Evidence(*(held(each, self.alone) for each in evidence))
            rise = jnp.exp(power * variance * evidence.pull)
            row = Row(mean, outside + spread * rise, spread, power, variance, evidence)
            belief, cases = updated(belief, evidence), outlook.outside + outlook.spread * rise
            if "shock_gain" in part:
                # The rest of a shock was in the reporting, and infects nobody.
                share = spread * rise / (row.fitted + NO_CASES)
                real = jnp.exp((part["shock_gain"] - 1) * share * power * shock * evidence.pull)
        surprise = (value - row.fitted) / reported
        if "weekday" in part:
            surprise *= weekday * (1 + _QUIET_DAY**2) / (weekday**2 + _QUIET_DAY**2)
        if "gain" in part:
            # The Poisson part of the variance is real cases, and so is `gain` of the rest.
            excess = dispersion * row.fitted
            surprise *= (1 + part["gain"] * excess) / (1 + excess)
        cases = real * (cases + jnp.where(entry.seen, surprise, 0.0))
        pool = outlook.old.plus(outlook.fresh, cases)
        return Situation(pool._replace(stages=within(pool.stages)), belief), row

    def measured(self, part: Part, pool: Pool, local: Local, entry: Entry) -> tuple[Situation, Row]:
        """The state after a row of prevalence or states, and that row's prediction."""
        caught = -jnp.expm1(-local.pressure - self.hazard(local.outside))
        pool = self.course.through_row(pool, local.recovery, pool.susceptible * caught)
        mean = self.course.transmitting(pool)
        if self.kind == "states" and (self.course.immune or self.course.latent):
            # A node seen not to be infectious is in the other compartments as they were likely.
            def given(share: Floats) -> Floats:
                among = within(share / jnp.maximum(1 - mean, 1 - CERTAIN))
                return jnp.where(entry.seen, (1 - entry.value) * among, share)

            latent = self.course.latent
            pool = Pool(
                pool.stages.at[:latent].set(given(pool.stages[:latent])), given(pool.removed)
            )
        infectious = self.corrected(part, mean, entry.value, entry.seen)
        return Situation(self._with_infectious(pool, infectious), None), Row(mean, mean)

    def _with_infectious(self, pool: Pool, infectious: Floats) -> Pool:
        """`pool` with its infectious stages scaled to add up to `infectious`."""
        latent, count = self.course.latent, self.course.infectious
        if count == 1:
            return pool._replace(stages=pool.stages.at[latent].set(infectious))
        shares = pool.stages[latent:] + (1 - CERTAIN)
        return pool._replace(
            stages=pool.stages.at[latent:].set(infectious * shares / shares.sum(0))
        )

    def corrected(self, part: Part, mean: Floats, value: Floats, seen: Floats) -> Floats:
        """Noisy prevalence moves the state only part of the way to what was seen."""
        gain = part.get("gain", 1.0)
        return jnp.where(seen, (1 - gain) * mean + gain * value, mean)

    def advance(
        self, part: Part, tables: Any, state: Situation, clock: Forcing, entry: Entry
    ) -> tuple[Situation, Row]:
        """The state after a step that ends with `entry`, and what was predicted for it."""
        pool, belief = state
        if self.kind != "counts":
            return self.measured(part, pool, self.local(part, tables, pool, clock, 0.0), entry)

        def outlook_at(drift: Floats) -> Outlook:
            return self.outlook(pool, lambda now: self.local(part, tables, now, clock, drift))

        if belief is None:
            outlook = outlook_at(0.0)
        else:
            belief = Drift.of(part).predicted(belief)
            drift = belief.mean[:, 0]
            if self.course.substeps == 1:
                outlook = outlook_at(drift)
            else:
                outlook, slope = jax.jvp(outlook_at, (drift,), (jnp.ones_like(drift),))
                least = NO_CASES / self.population[:, None]
                outlook = outlook._replace(power=(slope.spread + least) / (outlook.spread + least))
        return self.counted(part, outlook, belief, self.population[:, None], clock.weekday, entry)

    def first(self, part: Part) -> tuple[Situation, Row]:
        """The state at the first row, and that row's mean."""
        course, value, population = self.course, self.values[0], self.population[:, None]
        scale = part["reporting"] * population if self.kind == "counts" else 1.0
        weekday = self.weekday(part, 0)
        given = value / scale * weekday * (1 + _QUIET_DAY**2) / (weekday**2 + _QUIET_DAY**2)
        mean = jnp.ravel(given).at[self.unknown_initial].set(part["initial"]).reshape(value.shape)
        immune = jnp.broadcast_to(self.immune[:, None], value.shape)
        pool = Pool(jnp.zeros((course.size, *value.shape)), immune)
        if "earlier" in part:
            stages = self.steady * part["earlier"].reshape(value.shape) / scale
            if "earlier_tilt" in part:
                lean = jnp.exp(part["earlier_tilt"] * course.ages)
                stages = stages * lean * self.steady.sum(0) / (self.steady * lean).sum(0)
            pool = pool._replace(stages=stages)
        if self.kind == "counts":
            recovery = in_force(self.per_step(part)[1], jax.tree.map(lambda a: a[0], self.clock))
            pool = course.through_row(pool, recovery[:, None], mean)
        else:
            pool = self._with_infectious(pool, self.corrected(part, mean, value, self.seen[0]))
        pool, mean = pool._replace(stages=within(pool.stages)), weekday * scale * mean
        if not self.filtered:
            return Situation(pool, None), Row(mean, mean)
        nothing = jnp.zeros(value.shape[1])
        row = Row(mean, mean, 0 * mean, 0 * mean, nothing, Evidence(nothing, nothing, nothing))
        return Situation(pool, Drift.of(part).stationary(value.shape[1])), row

    @property
    def entries(self) -> Entry:
        """The rows after the first."""
        return Entry(self.values[1:], self.seen[1:], self.scored[1:], self.below[1:])

    def rollout(self, theta: Floats) -> tuple[Situation, Row]:
        """The state at each row, and each row's prediction from the rows before it."""
        part = self.split(theta)
        tables = self.per_step(part)

        @jax.checkpoint  # Keeps a gradient's memory at rows × nodes, not rows × edges.
        def step(
            state: Situation, row: tuple[Forcing, Entry]
        ) -> tuple[Situation, tuple[Situation, Row]]:
            state, predicted = self.advance(part, tables, state, *row)
            return state, (state, predicted)

        first = self.first(part)
        _, later = jax.lax.scan(step, first[0], (self.clock, self.entries))
        return jax.tree.map(lambda head, rest: jnp.concatenate([head[None], rest]), first, later)


def unflattened(params: Any, flat: Floats) -> Any:
    """A vector in the structure of the user's `params`."""
    leaves, structure = jax.tree.flatten(params)
    ends = np.cumsum([leaf.size for leaf in leaves])
    pieces = [flat[e - a.size : e].reshape(a.shape) for a, e in zip(leaves, ends, strict=True)]
    return jax.tree.unflatten(structure, pieces)


def held(value: Floats, where: Floats) -> Floats:
    """`value`, with no derivative `where` this holds."""
    return jnp.where(where, jax.lax.stop_gradient(value), value)
