"""Design an interchange's ramp meter and signal, each alone and both together."""

import nodecontrol as nc

links = [
    nc.Link("upstream", "a", "exit", length_m=1500, lanes=2),
    nc.Link("between", "exit", "merge", length_m=500, lanes=2),
    nc.Link("downstream", "merge", "b", length_m=500, lanes=2, capacity_drop=0.1),
    nc.Link("off", "exit", "signal", length_m=200, kind="off_ramp"),
    nc.Link("on", "signal", "merge", length_m=300, kind="on_ramp"),
    nc.Link("from town", "c", "signal", length_m=400, kind="street"),
    nc.Link("to town", "signal", "d", length_m=400, kind="street"),
    nc.Link("slip", "e", "signal", length_m=200, kind="street"),  # a free turn, which no green can hold
]
leave, join = ("off", "to town"), ("from town", "on")
stages = [nc.Stage("off", green_s=20, protected=[leave]), nc.Stage("on", green_s=34, protected=[join])]
flows = {"upstream": (3800, 2400), "from town": (250, 150), "slip": (900, 250)}
interchange = nc.Scenario(
    links,
    {name: {"07:00": peak, "07:25": later} for name, (peak, later) in flows.items()},
    turn_shares={leave: 1, join: 1, ("slip", "on"): 1},
    exit_fractions={("upstream", "off"): 0.2},
    signals=[nc.Signal("terminal", stages)],
    end="07:45",
)
meter, signal = {"rates_vph": {"on": (240, 1800)}}, {"greens_s": {"terminal": (10, 44)}}
designs = {}
for name, inputs in (("meter", meter), ("signal", signal), ("both", meter | signal)):
    design = designs[name] = nc.design_network(interchange, inputs)
    print(f"{name}: {design.objective:.1f} veh-h, against {design.baseline_objective:.1f} as it stands")
