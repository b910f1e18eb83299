"""Which counts does a plan's outcome hang on? One gradient, from data through fit and plan.

Three made-up towns report weekly cases. Their rates are fitted, a budget for isolation is shared
out on the fit, and the plan is judged on the true rates. The gradient says how much that outcome
would change if one count were reported higher by one, and so which reports to check first.
"""

import jax
import jax.numpy as jnp
import numpy as np
import typer

import jaxspread as js

TOWNS = ["Ash", "Birch", "Cedar"]
TRUTH = js.Network([0, 1, 2], [0, 1, 2], [0.42, 0.36, 0.3], 0.5, labels=TOWNS, population=1e5)
RISK = js.Risk(1.0, 1 / 3, discount_rate=0.2, aggregate="total")


def made_up(weeks: int) -> np.ndarray:
    random, pool, counts = np.random.default_rng(0), np.zeros(3), []
    for _ in range(weeks):
        counts.append(random.poisson(TRUTH.beta * pool + 3))
        pool = 0.5 * pool + counts[-1]
    return np.array(counts, float)


def outcome(counts: jax.Array) -> jax.Array:
    """The true risk under the plan that these counts lead to."""
    guess, obs = TRUTH.replace(beta=0.3), js.Observations(counts, "counts")
    fit = js.calibrate(guess, obs, "edge", False, js.Background(), family="poisson")
    fitted = fit.network.replace(background=None)
    plan = js.allocate(fitted, RISK, js.Resources(delta_max=0.9), budget=0.5)
    return js.evaluate(TRUTH.replace(delta=plan.network.delta), RISK)


def main(small: bool = False) -> tuple[np.ndarray, np.ndarray]:
    counts = made_up(30 if small else 52)
    with jax.enable_x64(True):
        risk, slopes = jax.value_and_grad(outcome)(jnp.asarray(counts))
    slopes = np.asarray(slopes)
    print(f"True risk under the plan: {risk:.5g}. One more case would change it most at:")
    for place in np.argsort(-np.abs(slopes), axis=None)[:5]:
        week, town = np.unravel_index(place, slopes.shape)
        print(f"  {TOWNS[town]}, week {week + 1}: {slopes[week, town]:+.2e}")
    return counts, slopes


if __name__ == "__main__":
    typer.run(main)
