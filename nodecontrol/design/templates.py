"""Small scenarios that work as they are, for a user to edit into their own."""

from dataclasses import replace
from pathlib import Path

from nodecontrol._files import PathLike, is_taken, write_files
from nodecontrol.errors import InputError, suggest
from nodecontrol.formats.scenarios import INTERSECTION_FILE, write_scenario
from nodecontrol.network.builders import corridor, grid
from nodecontrol.network.scenario import Scenario
from nodecontrol.network.signal import Crossing

TEMPLATES = ("corridor", "network", "intersection", "detectors")

_SIDE_STREETS = ("1st Ave", "2nd Ave", "3rd Ave")
_INTERSECTION = """\
# Approaches: NB arrives from the south. Lanes go from the left; TR is one lane for through and right.
approach,street,lanes,speed_kph,left_bay_m,right_on_red
NB,Main St,L T TR,50,60,no
SB,Main St,L T TR,50,60,no
EB,Mill Rd,L TR,40,30,no
WB,Mill Rd,L TR,40,30,no

# Vehicles in each interval. Or remove this table and give each approach hourly flows
# in the columns left_vph and through_vph and right_vph.
time,NBL,NBT,NBR,SBL,SBT,SBR,EBL,EBT,EBR,WBL,WBT,WBR
07:30,31,182,20,24,139,15,12,58,14,16,47,11
07:45,38,214,26,29,161,18,15,71,19,19,55,14
08:00,35,203,23,27,155,21,14,66,17,17,52,12
08:15,29,176,19,22,134,16,11,54,13,14,44,10

# Today's stages. Remove this table to have them chosen. A left turn gives way where it meets green traffic.
stage,movements,green_s,yellow_s,all_red_s,min_green_s
Main lefts,NBL SBL,12,3,1,5
Main St,NBT NBR SBT SBR,35,3.5,1.5,15
Mill Rd,EB WB,29,3,2,15
"""


def write_template(kind: str, path: PathLike) -> list[Path]:
    """Write a small working scenario to edit. Return its files. Nothing is replaced.

    Args:
        kind: ``corridor`` (a freeway with ramps), ``network`` (a street with signals), ``intersection``, or
            ``detectors`` (three simulated mornings of a freeway, for `calibrate`).
        path: a new or empty folder; for an intersection, also a ``.csv`` file.
    """
    if kind not in TEMPLATES:
        raise InputError(
            f"There is no template {kind!r}.{suggest(kind, TEMPLATES)} Use {', '.join(TEMPLATES)}."
        )
    path = Path(path)
    one_file = kind == "intersection" and path.suffix.lower() == ".csv"
    if path.suffix.lower() in (".csv", ".xlsx") and not one_file:
        raise InputError(
            f"{path}: this template is a folder of CSV files. Give a name without {path.suffix}."
        )
    if is_taken(path) and (one_file or not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} exists already. Give a new name, so that nothing of yours is replaced.")
    if kind == "intersection":
        target = path if one_file else path / INTERSECTION_FILE
        return write_files(target.parent, {target.name: _INTERSECTION})
    if kind == "detectors":
        from nodecontrol.design.calibration.example import (  # it loads the engine
            detector_tables,
            example_days,
        )

        return write_files(path, detector_tables(example_days()))
    scenario = _corridor() if kind == "corridor" else street_example()
    return write_scenario(scenario.replace(name=path.resolve().name), path)


def _corridor() -> Scenario:
    def peak(*flows: float) -> dict[str, float]:
        return dict(zip(("06:30", "07:00", "07:30", "08:00", "08:30"), flows, strict=True))

    road = {"capacity_vphpl": 2000, "free_speed_kph": 100, "jam_density_vpkmpl": 120}
    return corridor(
        [1500, 800, 700, 900, 600, 1000],
        peak(4000, 5200, 5400, 4400, 3200),
        on_ramps={2: peak(400, 800, 900, 600, 300), 4: peak(600, 1200, 1300, 800, 400)},
        off_ramps={1: 0.1, 3: 0.12},
        mainline=road | {"capacity_drop": 0.08},
        ramp=road | {"capacity_vphpl": 1800, "free_speed_kph": 60},
    )


def street_example() -> Scenario:
    street = {"capacity_vphpl": 1900, "free_speed_kph": 50}
    streets = grid(3, 1, 0, length_m=350, turns=(0.1, 0.8, 0.1), cycle_s=90, street=street)
    movements = [
        replace(turn, lanes=(1,), bay_m=40) if turn.yields_to else replace(turn, lanes=(2,))
        for turn in streets.movements
    ]
    main = [name for name in streets.demand_vph if name.split("_")[0].endswith("y1")]
    demand = {name: {"07:00": 650 if name in main else 250} for name in streets.demand_vph}
    sides = {"east-west": ("north", "south"), "north-south": ("east", "west")}
    crossings = tuple(Crossing(side, (stage,), length_m=10.5) for stage in sides for side in sides[stage])
    signals = [replace(signal, crossings=crossings) for signal in streets.signals]
    links = []
    for link in streets.links:
        (x, _), (far_x, _) = (streets.nodes[node] for node in (link.from_node, link.to_node))
        links.append(replace(link, street=_SIDE_STREETS[round(x / 350) - 1] if x == far_x else "Main St"))
    streets = streets.replace(links=links, signals=signals)
    return streets.replace(demand_vph=demand, movements=movements, start="07:00", end="08:00")
