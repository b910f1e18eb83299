"""One command from its options to its files."""

from jaxspread.cli import choices, fires, fitting, forecasting, planning, runs
from jaxspread.cli.display import working
from jaxspread.cli.options import GROUPS, Given
from jaxspread.cli.outputs import Outcome, check_outputs, write_outputs
from jaxspread.cli.study import Study, open_study

# In the order in which a scenario runs them.
STEPS = {
    "calibrate": fitting.calibrate,
    "forecast": forecasting.forecast,
    "risk": planning.risk,
    "allocate": planning.allocate,
    "simulate": runs.simulate,
    "control": planning.control,
}
# The options of a fit that bear on how its input is read.
_START = ("row_length", "recovery", "generation")


def run_step(name: str, study: Study, given: Given) -> Outcome:
    return (fires.STEPS if _for_fires(name, study, given) else STEPS)[name](study, given)


def _for_fires(name: str, study: Study, given: Given) -> bool:
    """Whether a season of fires takes the step, with its own checks and its own simulation."""
    return name in fires.STEPS and fires.applies(study, given)


def refuse_idle(steps: set[str], study: Study, given: Given) -> None:
    """Refuse the options that none of `steps` would use."""
    staged = "control" in steps or study.net.temporal or given.pick(*choices.STAGED)
    if not staged:
        given.refuse(["effect"], "without --stages")
        if "simulate" not in steps and "record" not in given:
            given.refuse(["step"], "without --stages")
    if "growth_rate" in given and not steps & {"simulate", "control"}:
        given.refuse(["cost", "outbreak", "start_at", "discount_rate"], "with --growth-rate")
    if not steps & {"risk", "allocate"}:
        given.refuse(["growth_rate", "aggregate"], f"on {' or '.join(sorted(steps))}")


def open_for(steps: dict[str, Given], shared: Given) -> Study:
    """Read the input. If one of `steps` fits it, its rates need not be given."""
    for name in ("calibrate", "forecast"):
        if name in steps:
            return fitting.open_to_fit(
                Given(shared, **steps[name].pick(*_START)), name == "forecast"
            )
    return open_study(shared)


def run_command(name: str, given: Given, out: list[str]) -> dict:
    with working("Reading"):
        study = open_for({name: given}, given)
    checkable = name == "allocate" and not _for_fires(name, study, given)
    convex = checkable and not planning.simulates(study, given)
    checked = convex and "runs" in given
    if convex and not checked:
        given.refuse(GROUPS["simulate"], "without --runs")
    refuse_idle({name, "simulate"} if checked else {name}, study, given)
    check_outputs([(name, path) for path in out], study, [given])
    outcome = run_step(name, study, given)
    if checked:
        outcome.summary["simulation"] = runs.simulate(study, given).summary
    files = write_outputs([(outcome, path) for path in out], study, given["input"], given.flags())
    return outcome.summary | {"files": files}
