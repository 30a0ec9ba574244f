"""What each stage of the search adds, the CasADi step against a longer descent, and a whole gradient's cost.

Run from the project's folder: python -m tests.benchmarks.search SCENARIO
"""

import sys
from itertools import count

import casadi as ca
import numpy as np

import nodecontrol as nc
from nodecontrol.design.effort import Effort
from nodecontrol.design.metering import optimise
from nodecontrol.design.metering.ramps import PRIORITY_BOUNDS, RATE_BOUNDS_VPHPL, choose_ramps
from nodecontrol.design.metering.variables import Priorities, Rates
from nodecontrol.design.search.bundle import refine
from nodecontrol.design.search.descent import descend
from nodecontrol.design.search.problem import Search
from nodecontrol.engine.model import Model
from tests.benchmarks.metering import WINDOW
from tests.benchmarks.peers import best_s
from tests.design.corridors import blocked_exit


class Watched(Search):
    within = None  # the simulations until a point first kept the constraints

    def evaluate(self, x):
        point = super().evaluate(x)
        if self.within is None and not point.excess:
            self.within = self.problem.evaluator.simulations
        return point


def variables(scenario, kind, queue_limit):
    ramps = choose_ramps(scenario, None, queue_limit, PRIORITY_BOUNDS, RATE_BOUNDS_VPHPL)
    model = Model(scenario, metered=ramps.names if kind is Rates else ())
    return kind([model], ramps, np.arange(scenario.start, scenario.end, 300.0))


def shown(point):
    return f"{point.cost:9,.2f}" + f" ({point.excess:.1%} over a limit)" * bool(point.excess)


def stages(own):
    """Print the best plan, and the simulations so far, at the end of each stage."""
    labels = ["As it stands"]

    def note(label, _):
        if label != labels[-1]:
            print(f"  {labels[-1]:44}{own.problem.evaluator.simulations:6}{shown(optimiser.best)}")
            labels.append(label)

    optimiser = optimise.Optimiser(own, effort := Effort(progress=note))
    effort.stage("Feedback rules", 0.1)
    optimiser.try_rules()
    optimiser.improve(until=1.0)
    note("", 1.0)


def last_stage(own, simulations):
    """From the end of the same descent, give each method the same number of simulations."""
    optimiser = optimise.Optimiser(own, Effort())
    optimiser.try_rules()
    x, evaluator = min(optimiser._starts, key=lambda start: start[0])[1], own.problem.evaluator
    x = descend(optimiser.search, own.region, x, optimise._STEPS[0], optimise._STEP_SIZES)[1].x
    sizes, steps = np.array(optimise._STEP_SIZES), simulations // 2
    methods = {
        "CasADi's steps": lambda search: refine(search, own.region, x, simulations, optimise._RADIUS),
        **{
            f"penalty descent, steps / {by}": lambda search, by=by: descend(
                search, own.region, x, steps, sizes / by, stiffer=by
            )
            for by in (1, 3, 10)
        },
    }
    print(f"  {'after the first descent':44}{'':6}{shown(own.problem.evaluate(x))}")
    for name, method in methods.items():
        search, first = Watched(own.problem, Effort()), evaluator.simulations
        method(search)
        within = f"within the limits after {search.within - first}" if search.within else "never within them"
        print(f"  {name:44}{evaluator.simulations - first:6}{shown(search.best)}, {within}")


def whole_gradient(name, scenario):
    """Time a value and its gradient to every input that the scenario has, against `simulate`."""
    links, graph = [link.name for link in scenario.links], scenario.graph
    ramps, signals = (
        [k.name for k in scenario.links if k.kind == "on_ramp"],
        [s.name for s in scenario.signals],
    )
    own = ("capacity_vphpl", "free_speed_kph", "wave_speed_kph", "jam_density_vpkmpl", "speed_limits_kph")
    inputs = dict.fromkeys(own, links) | {
        "priorities": [k.name for k in scenario.links if graph.next(k.name)],
        "rates_vph": ramps,
        "demand_vph": list(scenario.demand_vph),
        "exit_fractions": list(scenario.exit_fractions),
        "greens_s": signals,
        "offsets_s": signals,
    }
    f = nc.network_function(scenario, {kind: names for kind, names in inputs.items() if names})
    symbols = {kind: ca.MX.sym(kind, *table.shape) for kind, table in f.present.items()}
    total = sum(ca.sum1(ca.sum2(table)) for table in f(**symbols).values())
    both = ca.Function(
        "both", list(symbols.values()), [total, ca.gradient(total, ca.vvcat(symbols.values()))]
    )
    values = [
        ca.DM(np.minimum(t, 200 if kind == "speed_limits_kph" else 1e5)) for kind, t in f.present.items()
    ]
    nudges = count()  # so that no run is remembered

    def run():
        both(values[0] * (1 - 1e-12 * next(nudges)), *values[1:])

    ratio = best_s(run) / best_s(lambda: nc.simulate(scenario))
    size = sum(table.numel() for table in values)
    print(f"{name}: value and gradient to {size:,} inputs take {ratio:.1f} runs (target 4)")


def main(path):
    freeway = nc.read_scenario(path).between(*WINDOW)
    whole_gradient("the freeway", freeway)
    whole_gradient("a grid of signals", nc.grid(5, 5, 400, cycle_s=60))
    for name, scenario, limit in (("the freeway", freeway, 50), ("a small corridor", blocked_exit(), 70)):
        for kind in (Priorities, Rates):
            print(f"{name}, {kind.__name__.lower()}, queue limit {limit}: simulations, and delay in veh-h")
            stages(variables(scenario, kind, limit))
            last_stage(variables(scenario, kind, limit), 300)


if __name__ == "__main__":
    main(*sys.argv[1:])
