"""Options of the command calibrate."""

from pathlib import Path

from jaxspread.cli.options.option import Command, Option
from jaxspread.cli.options.simulation import MODEL

GROUPS: dict[str, dict[str, Option]] = {
    "calibrate": {
        "observations": Option(Path, "Time series by node: wide, long, or nodes as rows."),
        "kind": Option(("counts", "prevalence", "states"), "Default: told from the values."),
        "row_length": Option(float, "Time between rows in the unit of the rates. Default: 1."),
        "per": Option(str, "Who shares a rate: edge, network, border, or an edge column."),
        "recovery": Option(("fixed", "network", "node"), "Keep recovery, or fit it."),
        "background": Option(("none", "network", "node"), "Fit infection from outside."),
        "season": Option(float, "Rows in a season of the background, as 52."),
        "trend": Option(bool, "Fit a trend in the background."),
        "family": Option(("negative_binomial", "poisson"), "Distribution of counts."),
        "reporting": Option(str, "Share of cases that are counted, or 'fit'."),
        "prior": Option(float, "Standard deviation of each log rate about its guess."),
        "score_last": Option(int, "Score one-step forecasts of this many last rows."),
        "model": MODEL,
    },
}
COMMANDS: dict[str, Command] = {
    "calibrate": Command(
        "Fit rates to a time series. The other commands accept the saved fit.",
        ("calibrate", "network", "tables"),
    )
}
NEEDS: dict[str, list[str]] = {}
EXCLUDES: dict[str, list[str]] = {}
