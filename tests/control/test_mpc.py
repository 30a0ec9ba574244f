import numpy as np
import pytest

import nodecontrol as nc
from nodecontrol.control.controllers import Mpc, queue_aims
from nodecontrol.control.controllers.horizons import RampHorizon
from nodecontrol.design.effort import Effort
from tests.control.roads import blocked_exit, merge, streets


@pytest.mark.parametrize("inputs", ["priorities", "rates"])
def test_mpc_gains_most_of_what_mainline_first_does(inputs):
    scenario = blocked_exit()
    result = nc.run_closed_loop(scenario, Mpc(inputs=inputs, iterations=6, period_s=120), queue_limit=100)
    before = nc.simulate(scenario).delay_veh_h
    best = nc.simulate(scenario, nc.Plan(priorities={"on3": 1})).delay_veh_h
    assert best < 0.8 * before
    assert before - result.delay_veh_h > 0.6 * (before - best)
    assert result.queue_excess_share == 0
    assert not result.corrections
    assert not result.events


def test_mpc_predicts_the_rates_that_a_meter_can_run():
    """The ramp needs 1,400 veh/h, so a meter that can run only 600 must stay off."""
    controller = Mpc(inputs="rates", iterations=3, period_s=300)
    result = nc.run_closed_loop(merge(), controller, rate_bounds_vphpl=(240, 600), end="00:30")
    assert result.delay_veh_h <= 1.02 * nc.simulate(merge(), end="00:30").delay_veh_h
    assert not result.corrections


def test_mpc_does_not_see_the_future():
    """Two plants that part at 00:15 get the same actions until then, and others afterwards."""

    def actions(*incidents):
        log = []

        class Logged(Mpc):
            def act(self, seen):
                log.append(super().act(seen))
                return log[-1]

        given = nc.Disturbances(random_arrivals=True, incidents=incidents)
        nc.run_closed_loop(
            blocked_exit(), Logged(iterations=2), disturbances=given, queue_limit=40, end="00:25"
        )
        return log

    calm, blocked = actions(), actions(nc.Incident("m3", "00:15", "00:30", 0.3))
    assert calm[:16] == blocked[:16]
    assert calm[16:] != blocked[16:]


@pytest.mark.parametrize("scenario", [blocked_exit(), streets()])
def test_the_prediction_of_an_undisturbed_plant_is_exact(scenario):
    """The state and its delay lines are handed to a model that starts at another step."""
    predicted = {}

    class Logged(Mpc):
        def act(self, seen):
            action = super().act(seen)
            predicted[seen.time_s] = self._horizon.best.cost
            return action

    controller = Logged(iterations=0, horizon_s=300)
    result = nc.run_closed_loop(scenario, controller, priority_bounds=(1800, 1800))
    assert predicted[420] == pytest.approx(result.queued_veh[7:12].sum() / 60, rel=1e-6)
    assert predicted[420] > 0.1


@pytest.mark.parametrize(
    ("given", "tolerance"), [({}, 0.03), ({"detector_delay_s": 60, "detector_noise": 0.05}, 0.15)]
)
def test_the_estimate_follows_a_plant_that_the_forecast_misses(given, tolerance):
    def error(gain):
        held = []

        class Logged(Mpc):
            def act(self, seen):
                action = super().act(seen)
                held.append(self._estimator._vehicles().sum())
                return action

        wrong = nc.Disturbances(incidents=[nc.Incident("m3", "00:05", "01:00", 0.6)], **given)
        controller = Logged(iterations=0, horizon_s=60, observer_gain=gain)
        vehicles = nc.run_closed_loop(merge(end="00:30"), controller, disturbances=wrong).simulation.vehicles
        return abs(held[-1] / (vehicles.inside + vehicles.waiting) - 1)

    assert error(0.0) > 0.5
    assert error(0.8) < tolerance + 0.04  # the last estimate is a minute before the end


def test_mpc_falls_back_and_counts_it(monkeypatch):
    scenario, none = blocked_exit(), nc.simulate(blocked_exit()).delay_veh_h
    late = nc.run_closed_loop(scenario, Mpc(time_limit_s=1e-9))
    assert (late.events, late.delay_veh_h) == ({"fallback": 45}, pytest.approx(none))

    def fail(*_):
        raise RuntimeError("the solver failed")

    with monkeypatch.context() as patch:
        patch.setattr(RampHorizon, "_descend", fail)
        failed = nc.run_closed_loop(scenario, Mpc())
    assert failed.events["fallback"] > 20
    assert failed.delay_veh_h == pytest.approx(none)

    def out_of_time(self, search, *_):
        search.effort._deadline = Effort(1e-9)._deadline
        search.effort.tick()

    monkeypatch.setattr(RampHorizon, "_descend", out_of_time)
    hurried = nc.run_closed_loop(scenario, Mpc())
    assert list(hurried.events) == ["time limit"]
    assert hurried.delay_veh_h < 0.9 * none


def learned_drops(scenario, **given):
    """Return the drops that an MPC which does nothing assumes, by minute and mainline link."""
    drops = []

    class Logged(Mpc):
        def act(self, seen):
            action = super().act(seen)
            drops.append(self._estimator.model.roads.drop_share.copy())
            return action

    idle, wrong = Logged(iterations=0, horizon_s=60), nc.Disturbances(**given)
    nc.run_closed_loop(scenario, idle, disturbances=wrong, priority_bounds=(1800, 1800))
    return np.array(drops)


@pytest.mark.parametrize("drop", [0.0, 0.07, 0.15])
def test_the_drop_is_learned_at_the_bottleneck(drop):
    found = learned_drops(merge(end="00:30"), capacity_drop=drop, random_arrivals=True)
    assert found[-1] == pytest.approx([0, 0, drop, 0], abs=0.005)


def test_an_incident_is_learned_and_forgotten():
    scenario = nc.corridor([1000] * 4, 4000, on_ramps={1: 100}, end="00:40")
    incidents = [nc.Incident("m2", "00:05", "00:15", 0.5)]
    found = learned_drops(scenario, incidents=incidents)
    assert found[14] == pytest.approx([0, 0, 0.5, 0], abs=0.03)
    assert found[-1].max() < 0.05


def test_a_queue_with_a_known_cause_is_no_drop():
    road = merge(end="00:20").replace(demand_vph={"m0": 4000, "on2": 200})
    toll = road.replace(resources=[nc.SharedResource("toll", {("m2", "m3"): 1.0}, 3600)])
    works = road.replace(incidents=[nc.Incident("m3", "00:05", "00:20", 0.6)])
    for scenario in (toll, works):
        assert nc.simulate(scenario).delay_veh_h > 10
        assert learned_drops(scenario).max() < 1e-9


def test_mpc_prevents_a_drop_that_it_is_not_told_of():
    unknown = {"disturbances": nc.Disturbances(capacity_drop=0.1), "end": "00:40"}
    free, held = (nc.run_closed_loop(merge(), own, **unknown) for own in ("none", "mpc"))
    assert held.delay_veh_h < 0.75 * free.delay_veh_h


def test_limits_that_cannot_be_kept_are_raised_and_shared(monkeypatch):
    """The ramps alone bring more than the last link takes, and their queue would stand over the exit."""
    peak = {"00:00": 1500, "00:30": 0}
    ramps = dict.fromkeys((2, 3, 4), peak)
    road = nc.corridor([1500, 500, 300, 300, 300, 500], {"00:00": 3000, "00:30": 0}, lanes=[3] * 5 + [2],
        on_ramps=ramps, off_ramps={1: 0.7}, end="01:10")  # fmt: skip
    controllers = ["none", "mpc:iterations=4"]
    result = nc.compare(road, controllers, runs=1, queue_limit=20, disturbances=nc.Disturbances())
    raised = result.results[controllers[1]][1]
    assert 10 < raised.events["queue limits raised"] < 60
    assert "planned for higher ones" in " ".join(result.warnings)

    monkeypatch.setattr(queue_aims, "_AT_CAPACITY", 0.0)  # so that no ramp raises them
    stubborn = nc.run_closed_loop(road, controllers[1], queue_limit=20)
    assert raised.delay_veh_h < stubborn.delay_veh_h
    assert raised.worst_ramp_queue_veh_per_lane < 0.8 * stubborn.worst_ramp_queue_veh_per_lane


def test_a_ramp_over_its_own_capacity_raises_no_limit():
    road = nc.corridor([1000] * 4, 3000, on_ramps={1: 600, 3: 2300}, end="00:20")
    result = nc.run_closed_loop(road, "mpc:iterations=2", queue_limit=20)
    assert result.queue_excess_share > 3
    assert not result.events
