"""Options for reading landscapes."""

from pathlib import Path

from jaxspread.cli.options.option import Command, Option

GROUPS: dict[str, dict[str, Option]] = {
    "landscape": {
        "fuel_factors": Option(str, "A table code,factor, an FBP lookup table, or 1=1.4,2=1."),
        "elevation": Option(Path, "A grid of heights."),
        "wind_ms": Option(str, "Wind speed in m/s: a number, one per stage, or a weather column."),
        "wind_kmh": Option(str, "The same in km/h."),
        "wind_from": Option(str, "Where it blows from: degrees (45), a point (NE), or a column."),
        "weather": Option(Path, "A table of wind speed and direction over time."),
        "base_rate": Option(float, "Spreading rate in fuel of factor 1. Default: 0.5."),
        "cell_size": Option(float, "Side of a cell, in the unit of the heights."),
        "slope_unit": Option(("degrees", "radians"), "Unit of the angle in the slope factor."),
        "crs": Option(str, "Coordinate system, as EPSG:3400, if no file gives it."),
    },
}
COMMANDS: dict[str, Command] = {}
NEEDS: dict[str, list[str]] = {
    "wind_ms": ["wind_from", "weather"],
    "wind_kmh": ["wind_from", "weather"],
    "wind_from": ["wind_ms", "wind_kmh", "weather"],
    "slope_unit": ["elevation"],
}
EXCLUDES: dict[str, list[str]] = {}
