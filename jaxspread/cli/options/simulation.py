"""Options of the command simulate."""

from pathlib import Path

from jaxspread.cli.options.landscape import TREAT_AS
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
        "model": Option(
            ("sis", "sir", "front"),
            "Whether a node can be infected again; or a front, which crosses an edge in 1 / beta. "
            "Default: sir on a landscape.",
        ),
        "latent": Option(float, "Mean time from infection to being infectious."),
        "immunity": Option(float, "Mean time for which recovery protects."),
        "latent_shape": Option(float, "Gamma shape of the latent period. Default: 1."),
        "infectious_shape": Option(float, "Gamma shape of the infectious period. Default: 1."),
        "front_noise": Option(float, "Lognormal noise on a front's crossings. Default: 0.25."),
        "immune": Option(str, "Share immune at time 0: a number or a node column."),
        "exposed": Option(str, "Share in the latent period at time 0: a number or a node column."),
        "starts": Option(
            ("each", "one"), "Start at each node by its probability, or at one drawn by them."
        ),
    },
    "planned": {
        "plan": Option(Path, "A saved plan, to compare with no plan."),
        "events": Option(Path, "Write who infected whom, and when, to this table."),
        **TREAT_AS,
    },
}
COMMANDS: dict[str, Command] = {
    "simulate": Command(
        "Run outbreaks by Monte Carlo, with and without a plan.",
        ("simulate", "planned", *INPUT, "objective"),
    )
}
NEEDS: dict[str, list[str]] = {}
EXCLUDES: dict[str, list[str]] = {"immunity": ["model"]}
