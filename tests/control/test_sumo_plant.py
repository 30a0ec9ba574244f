import subprocess
from pathlib import Path

import numpy as np
import pytest

import nodecontrol as nc
from nodecontrol.design.refine.runs import run_sumo, sumo_binary
from tests.control.roads import Scripted

libsumo = pytest.importorskip("libsumo")

COUNTS = {"A1B1 B1C1": 150, "B0B1 B1B2": 40, "C1B1 B1A1": 120, "C1B1 B1B0": 20}


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """One crossing of two-lane streets with protected left turns, and a quarter of an hour of traffic."""
    folder = tmp_path_factory.mktemp("crossing")
    options = "--grid --grid.number 3 --grid.length 200 -L 2 --tls.set B1 --tls.allred.time 1 -o net.xml"
    subprocess.run([Path(sumo_binary()).with_name("netgenerate"), *options.split()], cwd=folder, check=True)
    flows = "".join(
        f'<flow id="{k}" begin="0" end="900" number="{count}" departLane="best">'
        f'<route edges="{edges}"/></flow>'
        for k, (edges, count) in enumerate(COUNTS.items())
    )
    (folder / "routes.xml").write_text(f"<routes>{flows}</routes>")
    (folder / "run.sumocfg").write_text(
        '<configuration><net-file value="net.xml"/><route-files value="routes.xml"/>'
        '<end value="900"/></configuration>'
    )
    return folder / "run.sumocfg"


def test_no_control_and_a_plan_equal_sumo_on_its_own(config):
    (signal,) = nc.read_scenario(config).signals
    plan = nc.Plan(
        timings={"B1": nc.Timing([green - 20 * (green > 25) for green in signal.timing.greens_s], 17)}
    )
    delays = []
    for controller, own in (("none", None), (nc.controllers.Replay(plan), plan)):
        delays.append(nc.run_closed_loop(config, controller, plant="sumo", seed=2).delay_s_per_veh)
        assert delays[-1] == pytest.approx(run_sumo(config, own, seed=2).delay_s_per_veh, rel=1e-12)
    assert delays[0] != delays[1]


def test_calling_the_stages_on_time_equals_sumos_program(config):
    (signal,) = nc.read_scenario(config).signals

    def on_time(seen):
        state = seen.signals["B1"]
        done = state.green_s >= signal.stages[state.stage].green_s
        return nc.Action(stages={"B1": (state.stage + done) % len(signal.stages)})

    result = nc.run_closed_loop(config, Scripted(on_time, 1), plant="sumo")
    assert result.delay_s_per_veh == pytest.approx(run_sumo(config).delay_s_per_veh, rel=1e-12)


def test_detectors_count_every_vehicle_once(config):
    controller = Scripted(period_s=30)
    result = nc.run_closed_loop(config, controller, plant="sumo")
    roads = np.array([link.road for link in controller.site.links.values()])
    counted = np.sum([seen.flow_vph.array for seen in controller.log], axis=0) / 120
    assert [counted[roads == road].sum() for road in ("A1B1", "B0B1", "C1B1")] == pytest.approx(
        [150, 40, 140]
    )
    assert 25 < 3600 * (result.total_time_veh_h - result.delay_veh_h) / 330 < 35  # 400 m at 50 km/h
    assert result.queued_veh @ np.diff(result.times_s) / 3600 == pytest.approx(result.delay_veh_h, rel=0.15)


@pytest.mark.parametrize("controller", [nc.controllers.Actuated(), nc.controllers.MaxPressure()])
def test_one_object_runs_on_both_plants(config, controller):
    for plant in ("model", "sumo"):
        result = nc.compare(config, {"none": "none", "own": controller}, plant=plant, runs=1)
        assert result.change("own").mean < -0.2
        assert not result.runs()["events"].any()


def test_no_green_ends_without_its_yellow(reference_data):
    rng, states = np.random.default_rng(0), []

    def jump(seen):
        (name,) = seen.signals
        states.append(libsumo.trafficlight.getRedYellowGreenState(name))
        return nc.Action(stages={name: int(rng.integers(4))})

    config = reference_data / "sumo" / "cologne1" / "bench.sumocfg"
    nc.run_closed_loop(config, Scripted(jump, 1), plant="sumo", end="07:02")
    for link in map("".join, zip(*states, strict=True)):
        assert "yr" in link
        assert not any(wrong in link.lower() for wrong in ("gr", *(f"g{'y' * n}r" for n in range(5))))


def test_what_sumo_cannot_take_is_refused_and_leaves_it_free(config):
    with pytest.raises(nc.InputError, match="cannot take capacity_drop"):
        nc.run_closed_loop(config, "none", plant="sumo", disturbances=nc.Disturbances(capacity_drop=0.1))
    source = nc.read_scenario(config).signals[0].moves[0][0]
    with pytest.raises(nc.ControllerError, match="a priority runs as a meter"):
        nc.run_closed_loop(config, Scripted(lambda seen: nc.Action(priorities={source: 5})), plant="sumo")
    assert nc.run_closed_loop(config, "mpc:iterations=1,period_s=300", plant="sumo").delay_veh_h > 0


def test_the_environment_runs_on_sumo(config):
    pytest.importorskip("gymnasium")
    from gymnasium.utils.env_checker import check_env

    from nodecontrol.control.environment import TrafficEnv

    with TrafficEnv(config, plant="sumo") as env:
        check_env(env, skip_render_check=True)


def test_the_rewards_of_a_short_window_leave_out_later_departures(config):
    pytest.importorskip("gymnasium")
    env = nc.TrafficEnv(config, inputs="stages", plant="sumo", end=300)
    env.reset(seed=1)
    total, done = 0.0, False
    while not done:
        _, reward, done, _, info = env.step(nc.Action())
        total += reward
    assert -total == pytest.approx(info["result"]["delay_veh_h"], rel=0.15)
