"""Growth rates, draws and few sites on a graph with hubs, beside plain risk."""

import time

import jax
import numpy as np

import jaxspread as js
from bench.harness import Table, isolated
from bench.scale_problems import hubs

_DRAWS = 10
FEATURES = ("max risk", "growth rate", "worst of 10 draws", "mean of 10 draws", "at most 50 sites")


def first_call(feature: str) -> tuple[float, str, float, str]:
    jax.config.update("jax_enable_compilation_cache", False)
    net, objective, resources, options = hubs(6000, "max")
    if feature == "growth rate":
        objective = js.GrowthRate()
    elif feature.endswith("draws"):
        factors = np.random.default_rng(0).lognormal(0, 0.1, (_DRAWS, len(net.beta)))
        options["uncertainty"] = js.Draws(net.beta * factors, aggregate=feature.split()[0])
    elif feature.endswith("sites"):
        options["max_sites"] = 50
    allocate, began = js.allocate, time.perf_counter()
    plan = allocate(net, objective, resources, **options)
    return time.perf_counter() - began, plan.status, float(plan.gap), plan.solver


def run() -> list[Table]:
    found = [isolated(first_call, feature)[0] for feature in FEATURES]
    return [
        Table(
            "Growth rates, draws and few sites on 6,000 hub-heavy nodes",
            "The `hubs` problem of Large networks, by the default solver. Each is the first call "
            "of a new process, with compilation and no cache. Draws multiply rates by lognormal "
            "noise of 10%.",
            ["Problem", "Seconds", "Over max risk", "Status", "Gap", "Solver"],
            [
                [name, row[0], row[0] / found[0][0], *row[1:]]
                for name, row in zip(FEATURES, found, strict=True)
            ],
        )
    ]
