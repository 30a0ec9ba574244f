import numpy as np
import pytest
from numpy.testing import assert_allclose

import nodecontrol as nc
from nodecontrol.engine import stepper as stepper_module
from nodecontrol.engine.controls import controls
from nodecontrol.engine.layout import Sums
from nodecontrol.engine.model import Model
from nodecontrol.engine.stepper import PLAN_TABLES, Stepper
from tests.engine.networks import random_network


def problem(seed, link_model):
    scenario = random_network(seed, signals=seed % 4 > 1)
    rng = np.random.default_rng(seed)
    inner = [link.name for link in scenario.links if scenario.graph.next(link.name)]
    plan = nc.Plan(
        priorities={name: nc.Profile([0, 150, 300], rng.uniform(500, 4000, 3)) for name in inner},
        rates_vph={inner[-1]: nc.Profile([0, 200], rng.uniform(200, 600, 2))},
    )
    model = Model(scenario, link_model, list(plan.rates_vph))
    if seed % 5 == 1:  # as while a road is fitted
        pull = rng.uniform(0, [0.02, 5], (1, len(model.links), 2)) * ~model.is_ltm[:, None]
        model = model.revised(pull=pull, pull_row=0 * model.schedule.demand_row)
    stepper = Stepper(model, model.grid.intervals(120), detail=seed % 3 == 0)
    return (
        stepper,
        controls(model, plan),
        Sums(*(rng.random(own.shape) for own in stepper.sums())),
    )


@pytest.mark.parametrize("link_model", [None, "cells", "ltm"])
@pytest.mark.parametrize("seed", range(12))
def test_the_adjoint_matches_central_differences(seed, link_model):
    stepper, inputs, seeds = problem(seed, link_model)

    def objective(changed):
        stepper.reset()
        stepper.advance(changed)
        return sum((own * weights).sum() for own, weights in zip(stepper.sums(), seeds, strict=True))

    stepper.record(inputs)
    gradients = stepper.gradient(inputs, seeds)
    assert gradients.priority.any()
    assert gradients.budget.any()
    assert gradients.window.any() == bool(inputs.window.size)
    rng = np.random.default_rng(0)
    for name in PLAN_TABLES:
        value, gradient = getattr(inputs, name), getattr(gradients, name)
        step = 1e-8 * value * rng.normal(size=value.shape)
        up, down = (objective(inputs._replace(**{name: value + sign * step})) for sign in (1, -1))
        assert_allclose((gradient * step).sum(), (up - down) / 2, rtol=1e-4, atol=1e-9, err_msg=name)


def test_checkpoints_give_the_same_gradient_and_leave_the_run_as_it_was(monkeypatch):
    stepper, inputs, seeds = problem(3, None)
    stepper.record(inputs)
    whole, state = stepper.gradient(inputs, seeds, wide=True), np.concatenate(stepper.state)
    monkeypatch.setattr(stepper_module, "TAPE_BYTES", 1)
    stepper = problem(3, None)[0]
    stepper.record(inputs)
    for _ in range(2):
        for part, expected in zip(stepper.gradient(inputs, seeds, wide=True), whole, strict=True):
            assert_allclose(part, expected, rtol=1e-12)
    assert (np.concatenate(stepper.state) == state).all()


def test_the_gradient_of_a_plan_matches_central_differences_of_simulate():
    scenario = random_network(3, signals=True)
    ramp = next(name for name in scenario.demand_vph if scenario.graph.link[name].to_node == "n1")
    times = [50.5, 200, 333]
    values = {
        "priorities": ("k1", [900, 2500, 1400]),
        "rates_vph": (ramp, [310, 450, 220]),
        "budgets_per_h": ("box", [500, 700, 600]),
        "speed_limits_kph": ("k2", [20, 41, 500]),
    }

    def plan(table=None, step=0):
        return nc.Plan(
            **{
                t: {name: nc.Profile(times, np.add(v, step * (t == table)))}
                for t, (name, v) in values.items()
            }
        )

    gradient = nc.delay_gradient(scenario, plan())
    assert_allclose(gradient.weighted_delay_h, nc.simulate(scenario, plan()).weighted_delay_h)
    for table, (name, _) in values.items():
        ups, downs = (
            [nc.simulate(scenario, plan(table, s)).weighted_delay_h for s in sign * np.eye(3)]
            for sign in (1e-4, -1e-4)
        )
        assert getattr(gradient, table)[name].any()
        assert_allclose(getattr(gradient, table)[name], np.subtract(ups, downs) / 2e-4, rtol=1e-4, atol=1e-9)


def test_the_gradient_of_a_timing_matches_central_differences_of_simulate():
    scenario, own = random_network(3, signals=True).between(130, None), np.array([20.37, 18.21, 9.13])

    def plan(values):
        return nc.Plan(timings={"s": nc.Timing(values[:2], values[2])})

    ups, downs = (
        [nc.simulate(scenario, plan(own + s)).weighted_delay_h for s in sign * np.eye(3)]
        for sign in (1e-6, -1e-6)
    )
    found = nc.delay_gradient(scenario, plan(own)).timings["s"]
    assert all(found.greens_s)
    assert_allclose([*found.greens_s, found.offset_s], np.subtract(ups, downs) / 2e-6, rtol=1e-4)


def test_a_constant_plan_has_a_gradient_for_each_of_its_values():
    road = nc.corridor([2000, 1000], 3000, lanes=2, on_ramps={1: 900}, end=1800)
    times, rates = [0, 600, 1200], np.full(3, 600.0)

    def plan(values):
        return nc.Plan(rates_vph={"on1": nc.Profile(times, values)})

    differences = [
        (
            nc.simulate(road, plan(rates + step)).delay_veh_h
            - nc.simulate(road, plan(rates - step)).delay_veh_h
        )
        / 2
        for step in np.eye(3)
    ]
    assert nc.delay_gradient(road, plan(rates)).rates_vph["on1"] == pytest.approx(differences, rel=1e-3)
