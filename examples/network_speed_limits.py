"""A ramp has room for 30 vehicles. Speed limits upstream take over from its meter once that is full."""

import nodecontrol as nc

road = nc.corridor(
    [2000, 1000, 700, 500],
    {"07:00": 2900, "07:10": 3350, "07:35": 2200},
    lanes=2,
    on_ramps={3: {"07:00": 600, "07:10": 950, "07:35": 400}},
    mainline={"capacity_drop": 0.12},
    end="08:10",
)
meter, limits = {"rates_vph": {"on3": (240, 1800)}}, {"speed_limits_kph": {"m1": (30, 105)}}
rules = {"room on the ramp": lambda v: v["queue_veh", "on3"] <= 30}
designs = {}
for name, inputs in (("meter", meter), ("meter and limits", meter | limits)):
    design = designs[name] = nc.design_network(road, inputs, constraints=rules)
    print(f"{name}: {design.result.delay_veh_h:.1f} veh-h, against {design.baseline.delay_veh_h:.1f}")
print(design.to_pandas().round())
print(design.verdict, *design.warnings, sep="\n")
design.plot().savefig("speed-limits.png")
