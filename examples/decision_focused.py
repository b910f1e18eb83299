"""Train a rate model for the plans that it leads to, beside one trained on prediction error.

The data are made up. On one small grid, each day's edges have three features, and their true rates
depend on them in a way that the log-linear model cannot match. Both models plan from their own
rates; regret is the true risk of that plan over the least true risk, less 1, on held-out days.

`--data FILE.npz` takes real arrays instead: source, target (edges,), features (days, edges, k),
beta (days, edges), delta, cost, outbreak (nodes,), and the scalars discount_rate and budget.
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxspread as js

KINDS = ("prediction error", "true risk of the plan")


def made_up(days: int = 32, side: int = 4) -> dict[str, Any]:
    """Feature 0 acts everywhere. Feature 1 speeds spread into the town, and slows it elsewhere."""
    random, node = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    a, b = (
        np.r_[node[:, :-1].ravel(), node[:-1].ravel()],
        np.r_[node[:, 1:].ravel(), node[1:].ravel()],
    )
    source, target, town = np.r_[a, b], np.r_[b, a], np.isin(node.ravel(), node[1:3, 1])
    features = random.uniform(-1, 1, (days, len(source), 3))
    log_rate = 0.5 * features[..., 0] + np.where(town[target], 1.0, -0.5) * features[..., 1]
    beta = 0.3 * np.exp(log_rate + 0.1 * random.normal(size=log_rate.shape))
    nodes = {"delta": 0.5, "cost": np.where(town, 1.0, 0.02), "outbreak": np.where(town, 0, 0.1)}
    edges = {"source": source, "target": target, "features": features, "beta": beta}
    return edges | nodes | {"discount_rate": 3.0, "budget": 3.0}


def regrets(data: dict[str, Any], seeds: int, steps: int, batch: int = 2) -> dict[str, list[float]]:
    """Mean held-out regret by kind of training, for each seed's split of the days and batches."""
    net = js.Network(data["source"], data["target"], data["beta"][0], data["delta"])
    risk = js.Risk(data["cost"], data["outbreak"], data["discount_rate"], "total")
    resources, budget = js.Resources(beta_min=1e-4), float(data["budget"])
    exact = js.AllocationLayer(net, risk, resources, throw=True)
    smooth = js.AllocationLayer(net, risk, resources, smoothing=0.2)
    features, beta = jnp.asarray(data["features"]), jnp.asarray(data["beta"])
    days, typical = len(beta), jnp.log(beta.mean())

    def predict(weights: Any, day: Any) -> Any:
        return jnp.exp(typical + weights[0] + features[day] @ weights[1:])

    def true_risk(layer: Any, rates: Any, day: Any) -> Any:
        # With unit prices, spending is the log of the factor by which a rate is cut.
        cut = jnp.nan_to_num(layer(budget, beta=rates).edge_spend)
        return js.evaluate(net.replace(beta=beta[day] * jnp.exp(-cut)), risk)

    def error(weights: Any, day: Any) -> Any:
        return jnp.mean((predict(weights, day) - beta[day]) ** 2)

    def decision(weights: Any, day: Any) -> Any:
        return jnp.log(true_risk(smooth, predict(weights, day), day))

    slopes = [jax.jit(jax.vmap(jax.grad(loss), (None, 0))) for loss in (error, decision)]
    judge = jax.jit(lambda rates, day: true_risk(exact, rates, day))
    least = np.array([exact(budget, beta=rates).risk for rates in beta])
    found: dict[str, list[float]] = {kind: [] for kind in KINDS}
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        train, held_out = np.array_split(random.permutation(days), 2)
        batches = random.choice(train, (steps, batch))
        # Prediction error is cheap, so that model sees every training day at each of more steps.
        for kind, slope, lessons in zip(
            KINDS, slopes, ([train] * 10 * steps, batches), strict=True
        ):
            weights = jnp.zeros(1 + features.shape[-1])
            optimiser = optax.adam(optax.cosine_decay_schedule(0.15, len(lessons)))
            state, update = optimiser.init(weights), jax.jit(optimiser.update)
            for lesson in lessons:
                change, state = update(slope(weights, lesson).mean(0), state)
                weights = optax.apply_updates(weights, change)
            risks = np.array([judge(predict(weights, day), day) for day in held_out])
            found[kind].append(float(np.mean(risks / least[held_out] - 1)))
    return found


def main(small: bool = False, out: Path = Path("figures"), data: Path | None = None) -> dict:
    inputs = dict(np.load(data)) if data else made_up(4 if small else 32)
    found = regrets(inputs, *((1, 2) if small else (5, 20)))
    figure, axes = plt.subplots(figsize=(5, 3.5), layout="constrained")
    axes.plot(KINDS, 100 * np.array(list(found.values())), "o-", alpha=0.7)
    axes.set(xlabel="trained on", ylabel="held-out regret (%)", xlim=(-0.4, 1.4), ylim=(0, None))
    axes.set_title(f"One line per seed; {'your' if data else 'made-up'} data")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "decision_focused.png", dpi=150)
    plt.close(figure)
    for kind, values in found.items():
        print(f"Held-out regret, trained on {kind}:", ", ".join(f"{v:.1%}" for v in values))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("figures"))
    parser.add_argument("--data", type=Path)
    main(**vars(parser.parse_args()))
