"""Share the wait among three ramps, and see what that costs in delay."""

import casadi as ca

import nodecontrol as nc

peak = {"07:00": 600, "07:10": 1100, "07:40": 400}
road = nc.corridor(
    [1200, 400, 1100, 350, 1300, 400, 900],
    {"07:00": 5000, "07:15": 5600, "07:45": 3500},
    on_ramps={2: peak, 4: peak, 6: peak},
    off_ramps={1: 0.15, 3: 0.15, 5: 0.12},
    end="08:20",
)
ramps = ["on2", "on4", "on6"]
inputs = {"rates_vph": dict.fromkeys(ramps, (240, 1800))}


def fair(v):
    """Count the delay of the ramp that waits most twice."""
    return ca.sum1(ca.sum2(v["delay_veh_h"])) + ca.mmax(ca.sum1(v["delay_veh_h", ramps]))


designs = {}
for name, objective in (("least delay", None), ("fair", fair)):
    design = designs[name] = nc.design_network(road, inputs, objective=objective)
    waits = design.result.links()["delay_veh_h"][ramps].round(1).to_dict()
    print(f"{name}: {design.result.delay_veh_h:.1f} veh-h in all, of which at the ramps {waits}")
