"""Where a limited budget best stops something spreading over a network.

Names load on first use, so that the command line can answer ``--help`` without importing JAX.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "network": ["Network"],
    "network.landscape": ["Landscape", "Wind", "build_landscape"],
    "network.generators": ["generate_landscape"],
    "dynamics": ["Compartments", "Front", "Runs", "mean_field", "simulate"],
    "risk.objectives": ["GrowthRate", "Risk", "StagedRisk"],
    "risk": ["evaluate", "impact", "least_discount"],
    "solvers.interior_point.primal_dual": ["InteriorPoint"],
    "solvers.conic.cvxpy_solver": ["Cvxpy"],
    "solvers.first_order.options": ["FirstOrder"],
    "solvers.conic.cvxpy_layer": ["CvxpyLayers"],
    "solvers.search": ["Search"],
    "allocation.resources.resources": ["Resources"],
    "allocation.resources.groups": ["Groups"],
    "allocation.resources.cost_models": ["PosynomialCost"],
    "allocation.resources.limits": ["Limit", "StageBounds"],
    "allocation.resources.prevention": ["Prevention"],
    "allocation.revisits": ["revisit_intervals"],
    "allocation.errors": ["AllocationError"],
    "allocation.plan": ["Plan"],
    "allocation.allocate": ["allocate"],
    "allocation.baselines.compare": ["compare"],
    "allocation.baselines.rules": ["baseline"],
    "allocation.control.loop": ["Controller", "control"],
    "allocation.gradients.layer": ["AllocationLayer"],
    "allocation.gradients.sensitivity": ["risk_curve", "sensitivity"],
    "allocation.uncertainty": ["CoherentSet", "Draws", "Intervals"],
    "learning": [
        "reproduction_number",
        "Background",
        "Fit",
        "Observations",
        "calibrate",
        "coherent_set",
        "mixing_shares",
    ],
    "network.fire.fbp": ["FBP"],
    "network.fire.rothermel": ["Rothermel"],
    "network.fire.spread_rates": ["SpreadRates"],
    "network.fire.weather": ["Weather"],
    "io.weather": ["read_weather"],
    "dynamics.fires": ["burn"],
    "risk.objectives.expected_cost": ["ExpectedCost"],
    "allocation.treatments": ["Treatments"],
    "io.firebreaks": ["write_treatments"],
    "io.forecasts": ["forecast_table"],
    "io": [
        "load",
        "plan_table",
        "read_contacts",
        "read_edges",
        "read_landscape",
        "read_network",
        "read_nodes",
        "read_observations",
        "read_wind",
        "save",
        "write_plan",
    ],
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(f"{__name__}.plot")
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOME[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "plot"]
