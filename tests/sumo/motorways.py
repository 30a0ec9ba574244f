"""A motorway that SUMO itself builds: an exit, and then an on-ramp with an acceleration lane."""

from tests.sumo.files import logic
from tests.sumo.junctions import tool

SLOW_STARTERS = 'accel="1.4" tau="1.1" startupDelay="1"'


def motorway(
    folder,
    main_vph=1500,
    ramp_vph=900,
    *,
    signal=True,
    typed=False,
    ramp_lanes=1,
    cars="",
    end_s=900,
    kinds=None,
    red_s=0,
):
    nodes = {"a": 0, "b": 700, "c": 1200, "d": 1450, "e": 1900}
    nod = "".join(f'<node id="{name}" x="{x}" y="0"/>' for name, x in nodes.items())
    nod += '<node id="x" x="950" y="-60"/><node id="r" x="500" y="-260"/>'
    nod += f'<node id="meter" x="1080" y="-35" type="{"traffic_light" if signal else "priority"}"/>'
    main, ramp = ('type="highway.motorway"', 'type="highway.motorway_link"') if typed else ("", "")
    edges = [
        ("up", "a", "b", 2, main),
        ("mid", "b", "c", 2, main),
        ("weave", "c", "d", 3, main),
        ("down", "d", "e", 2, main),
        ("off", "b", "x", 1, ramp),
        ("on", "r", "meter", ramp_lanes, ramp),
        ("join", "meter", "c", 1, ramp),
    ]
    edg = "".join(
        f'<edge id="{name}" from="{start}" to="{end}" numLanes="{lanes}" {kind} '
        f'speed="{20 if name in ("off", "on", "join") else 30}">'
        + (f'<param key="nodecontrol.kind" value="{kinds[name]}"/>' if name in (kinds or {}) else "")
        + "</edge>"
        for name, start, end, lanes, kind in edges
    )
    ways = [("join", "weave", 0, 0), *((a, b, k + i, k + j) for a, b, i, j in _THROUGH for k in (0, 1))]
    con = "".join(f'<connection from="{a}" to="{b}" fromLane="{i}" toLane="{j}"/>' for a, b, i, j in ways)
    typ = '<type id="highway.motorway"/><type id="highway.motorway_link"/>'
    flows = {"up mid weave down": main_vph, "up off": 200, "on join weave down": ramp_vph}
    rou = f'<vType id="car" {cars}/>' + "".join(
        f'<flow id="f{k}" type="car" end="{end_s}" vehsPerHour="{vph}" departLane="free" departSpeed="avg">'
        f'<route edges="{route}"/></flow>'
        for k, (route, vph) in enumerate(flows.items())
    )
    folder.mkdir(exist_ok=True)
    files = {"nod": nod, "edg": edg, "con": con, "typ": typ, "rou": rou}
    for kind, text in files.items():
        (folder / f"{kind}.xml").write_text(f"<routes>{text}</routes>")
    if signal:
        phases = [(2, "G"), (1, "y"), (red_s, "r")] if red_s else [(99, "G")]
        green = logic(
            [(duration, letter * ramp_lanes) for duration, letter in phases], "meter", programID="0"
        )
        (folder / "tll.xml").write_text(f"<tlLogics>{green}</tlLogics>")
    options = "-n nod.xml -e edg.xml -x con.xml -t typ.xml -o road.net.xml" + " -i tll.xml" * signal
    tool("netconvert", *options.split(), folder=folder)
    (config := folder / "road.sumocfg").write_text(
        f'<configuration><net-file value="road.net.xml"/><route-files value="rou.xml"/><end value="{end_s}"/>'
        "</configuration>"
    )
    return config


_THROUGH = (("mid", "weave", 0, 1), ("weave", "down", 1, 0))
