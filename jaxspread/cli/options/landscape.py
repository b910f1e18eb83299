"""Options for reading landscapes, and for treating them."""

from pathlib import Path

from jaxspread.cli.options.option import Command, Option

_WIND = "a number, one per time, a weather column, or grids"
TREAT_AS = {"treat_as": Option(str, "Treated fuel becomes this, as D-1 or TL1. Default: a break.")}

GROUPS: dict[str, dict[str, Option]] = {
    "landscape": {
        "fire_model": Option(
            ("cellular", "fbp", "rothermel", "rates"),
            "Where rates of spread come from. Default: cellular, which has no units.",
        ),
        "fuel_factors": Option(str, "A lookup table of factors or fuel types, or 1=1.4,2=1."),
        "elevation": Option(Path, "A grid of heights."),
        "height_unit": Option(("metres", "feet"), "Unit of the heights, if no file gives it."),
        "wind_ms": Option(str, f"Wind speed in m/s: {_WIND}."),
        "wind_kmh": Option(str, "The same in km/h."),
        "wind_from": Option(str, "Where it blows from: degrees, a point (NE), a column, or grids."),
        "weather": Option(Path, "A table of weather over time, or a folder of such scenarios."),
        "scenarios": Option(int, "Keep this many weather scenarios, chosen to stand for all."),
        "ffmc": Option(float, "FBP: Fine Fuel Moisture Code. Default: the weather's, or 90."),
        "bui": Option(float, "FBP: Buildup Index. Default: the weather's, or 60."),
        "curing": Option(float, "FBP: percent of grass that is dead. Default: 60."),
        "foliar_moisture": Option(float, "FBP: percent in the crowns of C-6. Default: 100."),
        "green": Option(bool, "FBP: aspen is in leaf."),
        "moisture": Option(str, "Rothermel: D1L1 to D4L4, or five percentages. Default: D2L2."),
        "wind_adjustment": Option(
            str, "Rothermel: midflame over 20-foot wind; a number or a grid."
        ),
        "rate_unit": Option(
            ("m/min", "m/s", "m/h", "km/h", "ft/min", "ch/h"), "Rates: the unit of the input."
        ),
        "heading": Option(str, "Rates: where the head fire runs to; a number or a grid."),
        "heading_unit": Option(("degrees", "radians"), "Rates: the unit of the headings."),
        "length_to_breadth": Option(str, "Rates: the shape of the ellipse; a number or a grid."),
        "neighbours": Option(
            int, "8 joins only cells that touch. Default: what the ellipses need."
        ),
        "base_rate": Option(float, "Cellular: rate in fuel of factor 1. Default: 0.5."),
        "slope_unit": Option(("degrees", "radians"), "Cellular: unit of the slope factor's angle."),
        "cell_size": Option(float, "Side of a cell: in metres, or if cellular as the heights."),
        "crs": Option(str, "Coordinate system, as EPSG:3400, if no file gives it."),
        "geojson_coordinates": Option(("lonlat", "input"), "Those of a .geojson. Default: lonlat."),
    },
    "treatments": {
        "budget_ha": Option(str, "Most to treat: hectares, or a share of the fuel as 2%."),
        "price_ha": Option(str, "Price of treating a hectare: a number or a grid."),
        "stands": Option(Path, "A grid of stand numbers. Each stand is treated whole, or not."),
        "untreatable": Option(Path, "A grid that is above 0 where nothing may be treated."),
        **TREAT_AS,
        "connect": Option(float, "How much to prefer breaks that join up, from 0 to about 1."),
    },
}
# The options that are the arguments of each fire model.
SETTINGS = {
    "fbp": ("ffmc", "bui", "curing", "foliar_moisture", "green"),
    "rothermel": ("moisture", "wind_adjustment"),
    "rates": ("rate_unit", "heading", "heading_unit", "length_to_breadth"),
}
COMMANDS: dict[str, Command] = {}
NEEDS: dict[str, list[str]] = {
    "wind_ms": ["wind_from", "weather"],
    "wind_kmh": ["wind_from", "weather"],
    "wind_from": ["wind_ms", "wind_kmh", "weather"],
    "slope_unit": ["elevation"],
    "height_unit": ["elevation"],
    "scenarios": ["weather"],
    "heading_unit": ["heading"],
}
EXCLUDES: dict[str, list[str]] = {
    "budget_ha": ["budget", "total_budget"],
    "treat_as": ["average", "periodic"],
}
