"""A two-way street of signals that SUMO builds, and what its vehicles do there."""

from collections import defaultdict

import numpy as np

from tests.sumo.junctions import tool


def arterial(
    folder, main_vph=700, lanes=1, spacing_m=400, cycle_s=80, offsets=(0, 25, 10), end_s=3600, options=""
):
    """Edge ``e1`` leads east to signal ``j1``, and ``w1`` west to it. Side streets get a third."""
    folder.mkdir(exist_ok=True)
    count, rng = len(offsets), np.random.default_rng(0)
    kinds = ["priority", *["traffic_light"] * count, "priority"]
    nod = "".join(f'<node id="j{k}" x="{k * spacing_m}" y="0" type="{own}"/>' for k, own in enumerate(kinds))
    main = f'numLanes="{lanes}" speed="13.89" priority="2" name="High St"'
    edg = "".join(
        f'<edge id="e{k + 1}" from="j{k}" to="j{k + 1}" {main}/>'
        f'<edge id="w{k}" from="j{k + 1}" to="j{k}" {main}/>'
        for k in range(count + 1)
    )
    routes = {" ".join(f"e{k + 1}" for k in range(count + 1)): main_vph}
    routes[" ".join(f"w{k}" for k in range(count, -1, -1))] = 0.8 * main_vph
    for k in range(1, count + 1):
        for side, far, y in (("n", "s", 250), ("s", "n", -250)):
            nod += f'<node id="{side}{k}" x="{k * spacing_m}" y="{y}"/>'
            edg += f'<edge id="{side}i{k}" from="{side}{k}" to="j{k}" speed="13.89" name="Road {k}"/>'
            edg += f'<edge id="{side}o{k}" from="j{k}" to="{side}{k}" speed="13.89" name="Road {k}"/>'
            routes[f"{side}i{k} {far}o{k}"] = 250
    trips = sorted(
        (t, own) for own, vph in routes.items() for t in rng.uniform(0, end_s, int(vph * end_s / 3600))
    )
    rou = "".join(
        f'<vehicle id="{n}" depart="{t:.1f}" departLane="best" departSpeed="max">'
        f'<route edges="{own}"/></vehicle>'
        for n, (t, own) in enumerate(trips)
    )
    for kind, text in {"nod": nod, "edg": edg, "rou": rou}.items():
        (folder / f"{kind}.xml").write_text(f"<routes>{text}</routes>")
    tool("netconvert", *f"-n nod.xml -e edg.xml -o net.xml --no-turnarounds {options}".split(), folder=folder)
    side, ahead = "GGg", "G" * (lanes + 1) + "g"
    states = [("r" * 3 + ahead) * 2, (side + "r" * (lanes + 2)) * 2]
    phases = "".join(
        f'<phase duration="{green_s}" state="{state}"/>'
        f'<phase duration="3" state="{state.replace("G", "y").replace("g", "y")}"/>'
        for green_s, state in zip((cycle_s - 3 - cycle_s // 3, cycle_s // 3 - 3), states, strict=True)
    )
    logics = "".join(
        f'<tlLogic id="j{k}" type="static" programID="own" offset="{offset}">{phases}</tlLogic>'
        for k, offset in enumerate(offsets, 1)
    )
    (folder / "add.xml").write_text(f"<additional>{logics * (not options)}</additional>")
    (config := folder / "street.sumocfg").write_text(
        '<configuration><net-file value="net.xml"/><route-files value="rou.xml"/>'
        f'<additional-files value="add.xml"/><end value="{end_s}"/></configuration>'
    )
    return config


def watched(config, edges, cycle_s, end_s=3600):
    """Return the travel time and the stops from the end of the first edge to that of the last, and each
    edge's 95th percentile of the furthest that a vehicle stood back in a cycle."""
    import libsumo as sumo

    sumo.start(["sumo", "-c", str(config), "-W", "--no-step-log", "--end", str(end_s + 600)])
    passed, stops, halted, backs = (
        defaultdict(dict),
        defaultdict(int),
        set(),
        defaultdict(lambda: defaultdict(float)),
    )
    try:
        while (now := sumo.simulation.getTime()) < end_s + 600:
            sumo.simulationStep()
            before, halted = halted, set()
            for edge in edges:
                for name in sumo.edge.getLastStepVehicleIDs(edge):
                    passed[name][edge], speed = now, sumo.vehicle.getSpeed(name)
                    if speed < 0.1:
                        halted.add(name)
                        stops[name] += name not in before and edge != edges[0]
                    if speed < 1.39 and 120 < now < end_s:
                        back_m = sumo.lane.getLength(f"{edge}_0") - sumo.vehicle.getLanePosition(name) + 5
                        backs[edge][now // cycle_s] = max(backs[edge][now // cycle_s], back_m)
    finally:
        sumo.close()
    through = [name for name, own in passed.items() if len(own) == len(edges)]
    cycles = range(int(120 // cycle_s) + 1, int(end_s // cycle_s))
    return (
        np.mean([passed[name][edges[-1]] - passed[name][edges[0]] for name in through]),
        np.mean([stops[name] for name in through]),
        [np.quantile([backs[edge][k] for k in cycles], 0.95) for edge in edges],
    )
