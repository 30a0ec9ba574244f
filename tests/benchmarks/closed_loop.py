"""Closed-loop control on the reference data: delay on I-80 and in SUMO, and speed.

Run from the project's folder: python -m tests.benchmarks.closed_loop DATA PART
PART is speed, sumo [NETWORK ...] or freeway [DROP [CONTROLLER ...]].
"""

import statistics
import sys
import time
from itertools import pairwise
from pathlib import Path

import nodecontrol as nc

WINDOW = {"start": "14:00", "end": "20:00", "queue_limit": 50}
# Seconds a vehicle over seeds 1 to 3, as published with the data: the shipped plan, and SUMO's own actuated
# control at the best setting tried.
STREETS = {
    "cologne1": (43.0, 34.4),
    "cologne3": (36.0, 30.3),
    "ingolstadt1": (29.5, 19.7),
    "ingolstadt7": (77.9, 48.7),
    "pasubio": (238.0, 333.0),
}


def freeway(data, drop="0", *others):
    given = nc.Disturbances(random_arrivals=True, forecast_error=0.05, capacity_drop=float(drop))
    tuned = {f"tuned {name}": name for name in ("alinea", "pi-alinea")}
    plain = ("alinea", "queue-sharing", "priority-meter", *(others or ["mpc", "mpc:inputs=rates"]))
    controllers = {"none": "none"} | tuned | {name: name for name in plain}
    result = nc.compare(data / "i80", controllers, tune=list(tuned), trials=60, disturbances=given, **WINDOW)
    print(result.tuned)
    for name in controllers:
        changes = (result.change(name, other) for other in list(controllers)[:3])
        print(
            f"{name:24} {result.mean(name).mean:7,.0f} veh-h, "
            f"ramp queue {result.mean(name, 'worst_ramp_queue_veh_per_lane').mean:4.0f}, "
            f"step {result.mean(name, 'median_step_ms').mean:5.1f} ms; against none and the tuned two:",
            *(f"{c.mean:+.1%} ({c.low:+.1%}, {c.high:+.1%})" for c in changes),
            result.summary()["controllers"][name]["events"] or "",
        )
    print("Targets: mpc 12% under none and under tuned alinea, with a median step of at most 250 ms.")


def sumo(data, *names):
    for name in names or STREETS:
        config = data / "sumo" / name / "bench.sumocfg"
        result = nc.compare(config, ["max-pressure", "actuated"], plant="sumo", runs=3)
        print(f"{name:12} shipped {STREETS[name][0]:5.1f}, SUMO's actuated {STREETS[name][1]:5.1f}", end="")
        for own in result.results:
            print(
                f", {own} {result.mean(own, 'delay_s_per_veh').mean:5.1f}",
                result.summary()["controllers"][own]["events"] or "",
                end="",
            )
        print(flush=True)
    print("Target: the best is under the shipped plan on four of the five.")


def processor_s(work, *arguments, **options):
    before = time.process_time()
    work(*arguments, **options)
    return time.process_time() - before


def speed(data):
    road = nc.read_scenario(data / "i80")
    times = [processor_s(nc.run_closed_loop, road, "alinea", **WINDOW) for _ in range(6)]
    print(f"Six hours of I-80 under ALINEA: {statistics.median(times[1:]):.2f} s (target 0.5)")

    config = data / "sumo" / "cologne3" / "bench.sumocfg"
    nc.run_closed_loop(config, "max-pressure")
    for controller in ("max-pressure", "actuated", "webster"):
        each = {}
        for plant in ("model", "sumo"):
            # Each stamp follows a run, so the time to read the files and to lay out the model is left out.
            stamps = []
            nc.compare(
                config,
                [controller],
                plant=plant,
                runs=10,
                disturbances=nc.Disturbances(),
                progress=lambda *_, s=stamps: s.append(time.process_time()),
            )
            each[plant] = statistics.median(b - a for a, b in pairwise(stamps))
        print(
            f"cologne3 under {controller}: {each['model']:.3f} s a run on the model, {each['sumo']:.2f} s in "
            f"SUMO, {each['sumo'] / each['model']:.1f} times (target 10)"
        )


def main(data, part="speed", *arguments):
    {"freeway": freeway, "sumo": sumo, "speed": speed}[part](Path(data), *arguments)


if __name__ == "__main__":
    main(*sys.argv[1:])
