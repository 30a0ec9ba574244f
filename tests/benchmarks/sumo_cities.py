"""Signal design, judged in SUMO.

    python -m tests.benchmarks.sumo_cities design CITY.sumocfg ... [--refine 12] [--out FOLDER]
    python -m tests.benchmarks.sumo_cities towns FOLDER [--first 201]
    python -m tests.benchmarks.sumo_cities speed CITY.sumocfg ...
    python -m tests.benchmarks.sumo_cities generate FOLDER

``towns`` generates ten towns and designs for them. ``generate`` writes 25 signals on 1,000 edges.
"""

import argparse
import resource
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import gmean

import nodecontrol as nc
from nodecontrol.design.refine.runs import SumoRunner
from nodecontrol.design.threads import cores
from nodecontrol.formats.sumo.net import read_net
from tests.benchmarks import towns

LARGE_SIGNALS = ",".join(f"{column}{row}" for column in "BEHKN" for row in (1, 4, 7, 10, 13))
LARGE = f"--grid --grid.number 16 --grid.length 120 --grid.attach-length 120 --tls.set {LARGE_SIGNALS}"


def sumo_days(path, plan, seeds):
    with SumoRunner(path, other_days=True) as runner, ThreadPoolExecutor(cores()) as pool:
        runs = list(pool.map(partial(runner.run, plan), seeds))
    return np.mean([run.delay_s_per_veh for run in runs]), runs[0].vehicles


def design(path, options):
    """Return SUMO's delay under the model's plan and under the checked one, as shares of the present."""
    alone = nc.design_signals(nc.read_sumo(path))
    designs = {
        "unchecked": alone,
        "checked": nc.refine_signals(alone, path, options.refine, jobs=options.jobs),
    }
    (before, vehicles), shares = sumo_days(path, None, options.seeds), []
    modelled, title = alone.baseline.result.delay_veh_h * 3600 / vehicles, alone.scenario.name
    line = f"{title}: {len(alone.scenario.signals)} signals, {before:.1f} s, model {modelled / before:.2f}"
    for name, found in designs.items():
        shares.append(sumo_days(path, found.plan, options.seeds)[0] / before if found.changed else 1.0)
        line += f"; {name} {shares[-1] - 1:+.0%}, claimed {found.claimed_change or 0:+.0%}"
        if options.out:
            nc.export_plan(found.plan, path, options.out / f"{title}-{name}.add.xml", overwrite=True)
    print(line, flush=True)
    return shares


def speed(path):
    started, cpu = time.perf_counter(), time.process_time()
    found = nc.design_signals(nc.read_sumo(path))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{found.scenario}: {time.perf_counter() - started:.0f} s, {time.process_time() - cpu:.0f} s of CPU, "
        f"{megabytes:.0f} MB at most so far. {found}"
    )


def generate(folder):
    folder.mkdir(parents=True, exist_ok=True)
    towns.tool("netgenerate", folder, f"{LARGE} --no-turnarounds -o net.xml")
    rng = np.random.default_rng(1)
    routes = towns.route(folder, rng, list(read_net(folder / "net.xml").edges.values()), 5000)
    rows = [
        f'<vehicle id="{k}" depart="{depart:.1f}"><route edges="{routes[k]}"/></vehicle>'
        for k, depart in enumerate(np.sort(rng.uniform(0, 3600, len(routes))))
    ]
    (folder / "routes.xml").write_text("\n".join(["<routes>", *rows, "</routes>"]))
    (folder / "bench.sumocfg").write_text(
        '<configuration><net-file value="net.xml"/><route-files value="routes.xml"/>'
        '<end value="3600"/></configuration>'
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=["design", "towns", "speed", "generate"])
    parser.add_argument("paths", type=Path, nargs="+")
    parser.add_argument("--refine", type=int, default=12)
    parser.add_argument("--first", type=int, default=201, help="the seed of the first town")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5, 6])
    parser.add_argument("--out", type=Path)
    options = parser.parse_args(arguments)
    folder = options.paths[0]
    if options.job == "generate":
        generate(folder)
    elif options.job == "speed":
        for path in options.paths:
            speed(path)
    else:
        seeds = range(options.first, options.first + 10)
        paths = (
            (towns.generate(folder / f"town{k}", k) for k in seeds)
            if options.job == "towns"
            else options.paths
        )
        unchecked, checked = gmean([design(path, options) for path in paths])
        print(f"Geometric mean of the shares: {unchecked:.3f} (target 0.84), {checked:.3f} (target 0.81)")


if __name__ == "__main__":
    main()
