"""Options of the command simulate."""

from pathlib import Path

from jaxspread.cli.options.option import INPUT, Command, Option

MODEL = Option(("sis", "sir"), "Whether a node can be infected again. Default: sir on a landscape.")
START = {
    "initial": Option(str, "Probability of infection at time 0: a number or a node column."),
    "seed": Option(int, "The same seed gives the same runs."),
    "model": MODEL,
}

GROUPS: dict[str, dict[str, Option]] = {
    "simulate": {
        "runs": Option(int, "How many runs. With allocate, this asks for the check."),
        "until": Option(float, "When the runs end. Default: five recovery times at most."),
        "points": Option(int, "How many times to report. Default: 51."),
        "mean_field": Option(bool, "Also give the mean-field outcome."),
        **START,
    },
    "planned": {"plan": Option(Path, "A saved plan, to compare with no plan.")},
}
COMMANDS: dict[str, Command] = {
    "simulate": Command(
        "Run outbreaks by Monte Carlo, with and without a plan.",
        ("simulate", "planned", *INPUT, "objective"),
    )
}
NEEDS: dict[str, list[str]] = {}
EXCLUDES: dict[str, list[str]] = {}
