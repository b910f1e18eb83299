"""The standard fuel models of Anderson (1982) and of Scott and Burgan (2005)."""

from typing import NamedTuple


class FuelBed(NamedTuple):
    """One fuel model, in the units of the published tables.

    Attributes:
        loads: tons an acre of 1, 10 and 100-hour dead fuel, and of live herbaceous and woody fuel.
        ratios: surface area to volume, per foot, of 1-hour, herbaceous and woody fuel.
        depth: in feet.
        extinction: the percentage of moisture at which dead fuel stops carrying fire.
        heat: BTU a pound.
    """

    name: str
    loads: tuple[float, float, float, float, float]
    ratios: tuple[float, float, float]
    depth: float
    extinction: float
    heat: float = 8000


# From this number on, herbaceous fuel dies as it dries: the models are dynamic.
FIRST_DYNAMIC = 101
NON_BURNABLE = range(90, 100)
_NONE = 9999  # The tables' ratio for a class that has no load.

FUEL_BEDS = {
    1: FuelBed("FM1", (0.74, 0, 0, 0, 0), (3500, _NONE, _NONE), 1, 12),
    2: FuelBed("FM2", (2, 1, 0.5, 0.5, 0), (3000, 1500, _NONE), 1, 15),
    3: FuelBed("FM3", (3.01, 0, 0, 0, 0), (1500, _NONE, _NONE), 2.5, 25),
    4: FuelBed("FM4", (5.01, 4.01, 2, 0, 5.01), (2000, _NONE, 1500), 6, 20),
    5: FuelBed("FM5", (1, 0.5, 0, 0, 2), (2000, _NONE, 1500), 2, 20),
    6: FuelBed("FM6", (1.5, 2.5, 2, 0, 0), (1750, _NONE, _NONE), 2.5, 25),
    7: FuelBed("FM7", (1.13, 1.87, 1.5, 0, 0.37), (1750, _NONE, 1500), 2.5, 40),
    8: FuelBed("FM8", (1.5, 1, 2.5, 0, 0), (2000, _NONE, _NONE), 0.2, 30),
    9: FuelBed("FM9", (2.92, 0.41, 0.15, 0, 0), (2500, _NONE, _NONE), 0.2, 25),
    10: FuelBed("FM10", (3.01, 2, 5.01, 0, 2), (2000, _NONE, 1500), 1, 25),
    11: FuelBed("FM11", (1.5, 4.51, 5.51, 0, 0), (1500, _NONE, _NONE), 1, 15),
    12: FuelBed("FM12", (4.01, 14.03, 16.53, 0, 0), (1500, _NONE, _NONE), 2.3, 20),
    13: FuelBed("FM13", (7.01, 23.04, 28.05, 0, 0), (1500, _NONE, _NONE), 3, 25),
    101: FuelBed("GR1", (0.1, 0, 0, 0.3, 0), (2200, 2000, _NONE), 0.4, 15),
    102: FuelBed("GR2", (0.1, 0, 0, 1, 0), (2000, 1800, _NONE), 1, 15),
    103: FuelBed("GR3", (0.1, 0.4, 0, 1.5, 0), (1500, 1300, _NONE), 2, 30),
    104: FuelBed("GR4", (0.25, 0, 0, 1.9, 0), (2000, 1800, _NONE), 2, 15),
    105: FuelBed("GR5", (0.4, 0, 0, 2.5, 0), (1800, 1600, _NONE), 1.5, 40),
    106: FuelBed("GR6", (0.1, 0, 0, 3.4, 0), (2200, 2000, _NONE), 1.5, 40, 9000),
    107: FuelBed("GR7", (1, 0, 0, 5.4, 0), (2000, 1800, _NONE), 3, 15),
    108: FuelBed("GR8", (0.5, 1, 0, 7.3, 0), (1500, 1300, _NONE), 4, 30),
    109: FuelBed("GR9", (1, 1, 0, 9, 0), (1800, 1600, _NONE), 5, 40),
    121: FuelBed("GS1", (0.2, 0, 0, 0.5, 0.65), (2000, 1800, 1800), 0.9, 15),
    122: FuelBed("GS2", (0.5, 0.5, 0, 0.6, 1), (2000, 1800, 1800), 1.5, 15),
    123: FuelBed("GS3", (0.3, 0.25, 0, 1.45, 1.25), (1800, 1600, 1600), 1.8, 40),
    124: FuelBed("GS4", (1.9, 0.3, 0.1, 3.4, 7.1), (1800, 1600, 1600), 2.1, 40),
    141: FuelBed("SH1", (0.25, 0.25, 0, 0.15, 1.3), (2000, 1800, 1600), 1, 15),
    142: FuelBed("SH2", (1.35, 2.4, 0.75, 0, 3.85), (2000, _NONE, 1600), 1, 15),
    143: FuelBed("SH3", (0.45, 3, 0, 0, 6.2), (1600, _NONE, 1400), 2.4, 40),
    144: FuelBed("SH4", (0.85, 1.15, 0.2, 0, 2.55), (2000, _NONE, 1600), 3, 30),
    145: FuelBed("SH5", (3.6, 2.1, 0, 0, 2.9), (750, _NONE, 1600), 6, 15),
    146: FuelBed("SH6", (2.9, 1.45, 0, 0, 1.4), (750, _NONE, 1600), 2, 30),
    147: FuelBed("SH7", (3.5, 5.3, 2.2, 0, 3.4), (750, _NONE, 1600), 6, 15),
    148: FuelBed("SH8", (2.05, 3.4, 0.85, 0, 4.35), (750, _NONE, 1600), 3, 40),
    149: FuelBed("SH9", (4.5, 2.45, 0, 1.55, 7), (750, 1800, 1500), 4.4, 40),
    161: FuelBed("TU1", (0.2, 0.9, 1.5, 0.2, 0.9), (2000, 1800, 1600), 0.6, 20),
    162: FuelBed("TU2", (0.95, 1.8, 1.25, 0, 0.2), (2000, _NONE, 1600), 1, 30),
    163: FuelBed("TU3", (1.1, 0.15, 0.25, 0.65, 1.1), (1800, 1600, 1400), 1.3, 30),
    164: FuelBed("TU4", (4.5, 0, 0, 0, 2), (2300, _NONE, 2000), 0.5, 12),
    165: FuelBed("TU5", (4, 4, 3, 0, 3), (1500, _NONE, 750), 1, 25),
    181: FuelBed("TL1", (1, 2.2, 3.6, 0, 0), (2000, _NONE, _NONE), 0.2, 30),
    182: FuelBed("TL2", (1.4, 2.3, 2.2, 0, 0), (2000, _NONE, _NONE), 0.2, 25),
    183: FuelBed("TL3", (0.5, 2.2, 2.8, 0, 0), (2000, _NONE, _NONE), 0.3, 20),
    184: FuelBed("TL4", (0.5, 1.5, 4.2, 0, 0), (2000, _NONE, _NONE), 0.4, 25),
    185: FuelBed("TL5", (1.15, 2.5, 4.4, 0, 0), (2000, _NONE, _NONE), 0.6, 25),
    186: FuelBed("TL6", (2.4, 1.2, 1.2, 0, 0), (2000, _NONE, _NONE), 0.3, 25),
    187: FuelBed("TL7", (0.3, 1.4, 8.1, 0, 0), (2000, _NONE, _NONE), 0.4, 25),
    188: FuelBed("TL8", (5.8, 1.4, 1.1, 0, 0), (1800, _NONE, _NONE), 0.3, 35),
    189: FuelBed("TL9", (6.65, 3.3, 4.15, 0, 0), (1800, _NONE, _NONE), 0.6, 35),
    201: FuelBed("SB1", (1.5, 3, 11, 0, 0), (2000, _NONE, _NONE), 1, 25),
    202: FuelBed("SB2", (4.5, 4.25, 4, 0, 0), (2000, _NONE, _NONE), 1, 25),
    203: FuelBed("SB3", (5.5, 2.75, 3, 0, 0), (2000, _NONE, _NONE), 1.2, 25),
    204: FuelBed("SB4", (5.25, 3.5, 5.25, 0, 0), (2000, _NONE, _NONE), 2.7, 25),
}
