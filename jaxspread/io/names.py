"""The column names that readers understand."""

import re

# For each role, its names in order of preference, as `fold` leaves them.
_NAMES = {
    "source": "source from origin src orig tail sender fromnodeid node1 name1 id1 i u",
    "target": "target to destination dst dest head receiver tonodeid node2 name2 id2 j v",
    "beta": "beta β rate spreadingrate infectionrate transmissionrate",
    "weight": "weight count value flow w",
    "snapshot": "snapshot",
    "controllable": "controllable",
    "price": "price",
    "node": "node nodeid id label district region county iata code location area name areacode"
    " areaname locationname province",
    "delta": "delta δ recovery recoveryrate",
    "cost": "cost",
    "outbreak": "outbreak outbreakprobability",
    "population": "population pop",
    "x": "x longitude lon long lng easting",
    "y": "y latitude lat northing",
    "time": "time t date datetime timestamp yearweek period step weekending weekenddate"
    " weekendingdate weekstart specimendate reportdate",
    "year": "year isoyear epiyear mmwryear cdcyear epidemiologicalyear",
    "month": "month",
    "week": "week isoweek epiweek wk mmwrweek cdcweek epidemiologicalweek",
    "day": "day",
    "end": "end stop",
    "duration": "duration",
    "value": "value cases count counts prevalence state infected incidence observed newcases"
    " dailycases confirmed cumulativecases cumcases totalcases",
    "series": "series run outbreak",
    "code": "code fuelcode gridvalue fuel value id",
    "factor": "factor fuelfactor",
    "fuel_type": "fueltype fuelmodel fbfm40 fbfm13",
    "scenario": "scenario weatherscenario",
    "ffmc": "ffmc",
    "bui": "bui",
    "dmc": "dmc",
    "dc": "dc",
    "curing": "curing cured gcf",
    "m1h": "m1h 1h 1hr fm1 fm1hr moisture1h",
    "m10h": "m10h 10h 10hr fm10 fm10hr moisture10h",
    "m100h": "m100h 100h 100hr fm100 fm100hr moisture100h",
    "herbaceous": "herbaceous herb liveherb mherb mlh",
    "woody": "woody livewoody mwoody mlw",
    "cell": "ncell",
    "speed": "speedms speedkmh windms windkmh windspeedms windspeedkmh windspeed speed ws wind",
    "direction": "fromdegrees windfrom winddirection direction wd winddir dir",
    "group": "group",
    "strength": "strength",
}
NAMES = {role: tuple(names.split()) for role, names in _NAMES.items()}
CLOCK_ROLES = ("time", "year", "month", "week", "day")

# Roles that a name may also begin with, as in "from_city" or "Date of report".
_LEADING = {
    "source": ("source", "from", "origin", "src"),
    "target": ("target", "to", "destination", "dst", "dest"),
    "time": ("date", "time"),
}


def fold(name: str) -> str:
    """A column name without its case, punctuation or bracketed unit."""
    return re.sub(r"[(\[].*?[)\]]|[\W_]", "", name.casefold())


def matches(role: str, names: list[str]) -> list[int]:
    """The columns that fit `role` best. Any name that is not a role stands for itself."""
    if role not in NAMES and role in names:
        return [i for i, name in enumerate(names) if name == role]
    folded = [fold(name) for name in names]
    for wanted in NAMES.get(role, (fold(role),)):
        if wanted and wanted in folded:
            return [i for i, name in enumerate(folded) if name == wanted]
    first = [re.split(r"[\W_]+", name.casefold())[0] for name in names]
    return [i for i, word in enumerate(first) if word in _LEADING.get(role, ())]
