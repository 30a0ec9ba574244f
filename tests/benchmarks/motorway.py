"""Ramp meters in SUMO, over 20 paired runs with a queue limit of 60.

    python -m tests.benchmarks.motorway CONFIG [given] [tuned] [designed]

``given`` runs the controllers with their defaults. ``tuned`` and ``designed`` first tune ALINEA and design
the priority meter, on other runs.
"""

import sys
import time

import numpy as np

import nodecontrol as nc

CONDITIONS = {"queue_limit": 60, "jobs": -1}


def given(config):
    return {name: name for name in ("priority-meter", "alinea", "mpc")}


def tuned(config):
    found = nc.tune(config, "alinea", {"set_point": (1.3, 2.2)}, trials=6, plant="sumo", **CONDITIONS)
    print("ALINEA's tuning:", found.parameters)
    return {"tuned alinea": found.controller}


def designed(config):
    start = time.perf_counter()
    design = nc.design_metering(config, **CONDITIONS)
    print(f"The design, in {time.perf_counter() - start:.0f} s: {design.verdict}", *design.meter_settings)
    return {"designed priority-meter": nc.controllers.PriorityMeter(settings=design.meter_settings)}


def main(config, *parts):
    controllers = {"none": "none"}
    for part in (given, tuned, designed):
        controllers |= part(config) if part.__name__ in parts or not parts else {}
    result = nc.compare(config, controllers, plant="sumo", runs=20, **CONDITIONS)
    for name, runs in result.results.items():
        change, queues = result.change(name), [run.worst_ramp_queue_veh_per_lane for run in runs.values()]
        print(
            f"{name:24} {result.mean(name, 'delay_s_per_veh').mean:5.1f} s/veh, {change.mean:+.1%} "
            f"({change.low:+.1%} to {change.high:+.1%}); longest queue {max(queues):.0f}, over 66 in "
            f"{np.greater(queues, 66).sum()} runs"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
