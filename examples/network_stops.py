"""Time three signals for delay plus stops. Each stop on the main street counts as 20 s of delay."""

import casadi as ca

import nodecontrol as nc

street = nc.grid(3, 1, 250, cycle_s=70, turns=(0.05, 0.85, 0.1), end="00:15")
street = street.replace(demand_vph=street.demand_vph | {"x0y1_x1y1": 750, "x4y1_x3y1": 450})
signals = [signal.name for signal in street.signals]
inputs = {"greens_s": dict.fromkeys(signals, (12, 50)), "offsets_s": dict.fromkeys(signals[1:], (0, 70))}
main = [k for k, link in enumerate(street.links) if link.name.count("y1") == 2]


def delay_and_stops(v):
    return ca.sum1(ca.sum2(v["delay_veh_h"])) + 20 / 3600 * ca.sum1(ca.sum2(v["stops"][:, main]))


designs = {}
for name, objective in (("delay", None), ("delay and stops", delay_and_stops)):
    design = designs[name] = nc.design_network(street, inputs, objective=objective, samples=3, effort=0.5)
    stops = design.outputs["stops"][:, main].sum()
    print(f"{name}: {design.result.delay_veh_h:.2f} veh-h, and {stops:.0f} stops on the main street")
print(design.verdict)
