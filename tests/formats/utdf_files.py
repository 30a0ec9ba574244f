"""Small UTDF files, and a plain reading of one that shares no code with the package."""

import re
from collections import defaultdict
from itertools import pairwise

from tests.benchmarks.utdf_city import records

WAYS = ["NB", "SB", "EB", "WB", "NE", "SW"]
TURNS = [way + turn for way in WAYS for turn in ("U", "L2", "L", "T", "R", "R2")]


def table(path):
    """Return the values by section, record, node and column."""
    found = defaultdict(dict)
    for cells in (line.split(",") for line in path.read_text().splitlines()):
        if cells[0].startswith("["):
            section, columns = cells[0].strip("[]"), []
        elif cells[0] == "RECORDNAME":
            columns = cells[2:]
        elif columns and len(cells) > 2:
            found[section, cells[0]] |= {
                (cells[1], c): v for c, v in zip(columns, cells[2:], strict=False) if v
            }
    return found


def counted(path):
    """Return each turn's flow rate, by node and label."""
    values = table(path)
    return {
        key: float(volume) * float(values["Lanes", "Growth"][key]) / 100 / float(values["Lanes", "PHF"][key])
        for key, volume in values["Lanes", "Volume"].items()
    }


def group(up, dest, lanes, volume, **others):
    return {"Up Node": up, "Dest Node": dest, "Lanes": lanes, "Volume": volume} | {
        name.replace("_", " "): value for name, value in others.items()
    }


def write(path, nodes, streets, lanes, plans=None, phases=None, metric=1):
    """``nodes`` has (type, x, y), and ``streets`` has (from, to, direction, lanes, lanes back)."""
    back = dict(zip(WAYS, ["SB", "NB", "WB", "EB", "SW", "NE"], strict=True))
    links = defaultdict(dict)
    for start, end, way, there, home in streets:
        links[end][way] = {"Up ID": start, "Lanes": there, "Distance": 300, "Speed": 40}
        links[start][back[way]] = {"Up ID": end, "Lanes": home, "Distance": 300, "Speed": 40}
    lines = ["[Network]", "RECORDNAME,DATA", "UTDFVERSION,8", f"Metric,{metric}", "[Nodes]", "INTID,TYPE,X,Y"]
    lines += [f"{node},{kind},{x},{y}" for node, (kind, x, y) in nodes.items()]
    for section, columns, values in (
        ("Links", WAYS, links),
        ("Lanes", TURNS, lanes),
        ("Timeplans", ["DATA"], {node: {"DATA": plan} for node, plan in (plans or {}).items()}),
        ("Phases", [f"D{k}" for k in range(1, 9)], phases or {}),
    ):
        lines += [f"[{section}]", "RECORDNAME,INTID," + ",".join(columns)]
        lines += [line for node, own in values.items() for line in records(node, columns, own)]
    path.write_text("\n".join(lines) + "\n")
    return path


def crossroads(path, changes=None, *, kind=0, plan=None, phases=None, metric=1):
    """Node 1, with nodes 2 to 5 to its south, north, west and east. Lanes are L and TR, on two phases."""
    nodes = {1: (kind, 0, 0), 2: (1, 0, -300), 3: (1, 0, 300), 4: (1, -300, 0), 5: (1, 300, 0)}
    ends = {"NB": (2, 4, 3, 5), "SB": (3, 5, 2, 4), "EB": (4, 3, 5, 2), "WB": (5, 2, 4, 3)}
    lanes = {}
    for way, (up, left, through, right) in ends.items():
        phase = 2 if way in ("NB", "SB") else 4
        lanes[way + "L"] = group(up, left, 1, 50, PermPhase1=phase)
        lanes[way + "T"] = group(up, through, 1, 300, Shared=2, Phase1=phase)
        lanes[way + "R"] = group(up, right, 0, 60)
    for label, values in (changes or {}).items():
        lanes[label] = lanes.get(label, {}) | values
    usual = {f"D{k}": {"MaxGreen": 26, "Yellow": 3, "AllRed": 1} for k in (2, 4)}
    timing = ({1: plan or {"Cycle Length": 60}}, {1: phases or usual}) if kind == 0 else (None, None)
    streets = [(ups[0], 1, way, 2, 2) for way, ups in ends.items()]
    return write(path, nodes, streets, {1: lanes}, *timing, metric=metric)


def street(path, places_m, *, main_vph=900, side_vph=200, permitted=False, plans=None, phases=None):
    """Signals 1, 2, ... from west to east, at 40 km/h, with an 80 s cycle and protected, leading lefts.

    ``side_vph``, ``plans`` and ``phases`` may be by signal.
    """
    count, places = len(places_m), [places_m[0] - 300, *places_m, places_m[-1] + 300]
    names = [90, *range(1, count + 1), 91]
    nodes = {name: (int(name > count), x, 0) for name, x in zip(names, places, strict=True)}
    streets, lanes, timing = [(a, b, "EB", 2, 2) for a, b in pairwise(names)], {}, {}
    greens = {1: 10, 2: 35, 5: 10, 6: 35, 4: 20, 8: 20}
    for west, k, east in zip(names, names[1:-1], names[2:], strict=False):
        south, north, side = 20 + k, 40 + k, side_vph[k] if isinstance(side_vph, dict) else side_vph
        nodes |= {south: (1, places[k], -300), north: (1, places[k], 300)}
        streets += [(south, k, "NB", 1, 1), (north, k, "SB", 1, 1)]
        lanes[k] = {
            "NBT": group(south, north, 1, side, Phase1=8),
            "SBT": group(north, south, 1, side, Phase1=4),
        }
        for way, up, on, left, arrow, through in (
            ("EB", west, east, north, 5, 2),
            ("WB", east, west, south, 1, 6),
        ):
            turn = {"PermPhase1": through} if permitted else {}
            lanes[k][way + "L"] = group(up, left, 1, 30, Phase1=arrow, Storage=40, **turn)
            lanes[k][way + "T"] = group(up, on, 2, main_vph, Phase1=through)
        timing[k] = {
            f"D{n}": {"BRP": code, "MinGreen": 10, "MaxGreen": greens[n], "Yellow": 4, "AllRed": 1}
            | (phases or {}).get(k, {}).get(n, {})
            for n, code in {1: 111, 2: 112, 5: 121, 6: 122, 4: 212, 8: 222}.items()
        }
    usual = {"Control Type": 0, "Cycle Length": 80, "Referenced To": 3, "Reference Phase": 206, "Offset": 0}
    write(path, nodes, streets, lanes, {k: usual | (plans or {}).get(k, {}) for k in lanes}, timing)
    path.write_text(re.sub(r"(?m)^Distance,.*\n", "", path.read_text()))  # the nodes' places give them
    return path
