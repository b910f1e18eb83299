"""Options of the commands calibrate and forecast."""

from pathlib import Path

from jaxspread.cli.options.option import Command, Option

RECORD = {
    "observations": Option(Path, "Time series by node: wide, long, or nodes as rows."),
    "kind": Option(("counts", "prevalence", "states"), "Default: told from the values."),
    "cumulative": Option(("yes", "no"), "Whether counts are running totals. Default: told."),
    "weeks": Option(("iso", "cdc"), "How weeks are numbered. Default: told."),
    "row_length": Option(float, "Time between rows in the unit of the rates. Default: 1."),
    "weights": Option(("rates", "flows"), "Whether edges count travellers. Default: told."),
}
MODEL = {
    "per": Option(str, "Who shares a rate: edge, network, border, or an edge column."),
    "recovery": Option(("fixed", "network", "node"), "Keep recovery, or fit it."),
    "model": Option(("sis", "sir"), "Whether recovery gives immunity. Default: sis."),
    "latent": Option(float, "Mean time from infection to being infectious."),
    "immunity": Option(float, "Mean time for which recovery protects."),
    "latent_shape": Option(float, "Whole gamma shape of the latent period. Default: 1."),
    "infectious_shape": Option(float, "Whole gamma shape of the infectious period. Default: 1."),
    "generation": Option(str, "Weights of the generation interval for 1, 2, ... rows: 1,3,2."),
    "immune": Option(str, "Share immune at the first row: a number or a node column."),
    "starting_pool": Option(("auto", "fit", "first_row"), "Who was infected before the record."),
    "background": Option(("none", "network", "node"), "Fit infection from outside."),
    "season": Option(float, "Rows in a season of the background, as 52."),
    "trend": Option(bool, "Fit a trend in the background."),
    "changes": Option(str, "Dates, or rows from 0, at which transmission changed: A,B."),
    "transmission_season": Option(float, "Rows in a season of transmission, as 52."),
    "covariates": Option(Path, "A table by time of what may affect transmission."),
    "drift": Option(bool, "Transmission drifts, and has shocks that all nodes share."),
    "weekday": Option(bool, "Reporting differs by the day of the week."),
    "regional": Option(bool, "Each node has its own level, shrunk towards the common one."),
    "family": Option(("negative_binomial", "poisson"), "Distribution of counts."),
    "reporting": Option(str, "Share of cases that are counted, or 'fit'."),
    "prior": Option(float, "Standard deviation of each log rate about its guess."),
}

GROUPS: dict[str, dict[str, Option]] = {
    "calibrate": RECORD
    | MODEL
    | {
        "score_last": Option(int, "Score one-step forecasts of this many last rows."),
        "show": Option(("rates", "reproduction"), "What tables and pictures hold. Default: rates."),
    },
    "fit": RECORD | MODEL,
    "forecast": {
        "ahead": Option(int, "How many rows to forecast. Default: 28 days, or else 4 rows."),
        "runs": Option(int, "How many futures to draw. Default: 1000."),
        "seed": Option(int, "The same seed gives the same forecast."),
        "origins": Option(str, "Dates or rows from which the backtest forecasts: A,B."),
        "no_backtest": Option(bool, "Leave out the backtest."),
        "no_drift": Option(bool, "Keep transmission constant."),
        "no_weekday": Option(bool, "Fit no weekday pattern to daily counts."),
        "damping": Option(float, "How fast growth fades; 0 for never. Default: 5."),
        "show": Option(("forecast", "reproduction"), "What tables and pictures hold."),
    },
}
COMMANDS: dict[str, Command] = {
    "calibrate": Command(
        "Fit rates to a time series. The other commands accept the saved fit.",
        ("calibrate", "network", "tables"),
    ),
    "forecast": Command(
        "Forecast cases by region and in total, with the reproduction number and a backtest.",
        ("forecast", "fit", "network", "tables"),
    ),
}
NEEDS: dict[str, list[str]] = {"latent_shape": ["latent"]}
EXCLUDES: dict[str, list[str]] = {
    "generation": ["latent", "infectious_shape", "recovery", "delta"],
    "no_backtest": ["origins"],
    "no_drift": ["drift", "damping"],
    "no_weekday": ["weekday"],
}
