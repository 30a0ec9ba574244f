"""Simulate a scenario under a plan."""

from typing import Literal, overload

from nodecontrol.engine.controls import controls
from nodecontrol.engine.exact.result import ExactResult
from nodecontrol.engine.exact.simulate import DEFAULT_TOLERANCE_VPH, simulate_exactly
from nodecontrol.engine.measures import stepped_result
from nodecontrol.engine.model import LinkModel, Model
from nodecontrol.engine.result import SimulationResult
from nodecontrol.engine.stepper import Stepper
from nodecontrol.errors import InputError, suggest
from nodecontrol.network.arguments import check_number, require
from nodecontrol.network.clock import Time
from nodecontrol.network.plan import Plan, plan_faults, with_orders
from nodecontrol.network.rules import Range, raise_any
from nodecontrol.network.scenario import Scenario

_LINK_MODELS: dict[str | None, LinkModel | None] = {None: None, "cells": "cells", "ltm": "ltm"}
_last_model: list[Model] = []


@overload
def simulate(
    scenario: Scenario,
    plan: Plan | None = ...,
    *,
    engine: Literal["exact"],
    start: Time | None = ...,
    end: Time | None = ...,
    interval_s: float = ...,
    tolerance_vph: float | None = ...,
) -> ExactResult: ...
@overload
def simulate(
    scenario: Scenario,
    plan: Plan | None = ...,
    *,
    engine: str | None = ...,
    start: Time | None = ...,
    end: Time | None = ...,
    interval_s: float = ...,
    tolerance_vph: float | None = ...,
) -> SimulationResult: ...
def simulate(
    scenario: Scenario,
    plan: Plan | None = None,
    *,
    engine: str | None = None,
    start: Time | None = None,
    end: Time | None = None,
    interval_s: float = 60.0,
    tolerance_vph: float | None = None,
) -> SimulationResult:
    """Run a scenario, as it stands or under a plan.

    Args:
        engine: ``cells`` (cell transmission), ``ltm`` (link transmission) or ``exact`` (continuous time,
            which returns an `ExactResult`). By default streets run on ``ltm`` and other links on ``cells``.
        start: with ``end``, another window than the scenario's own.
        interval_s: the resolution of the results over time, rounded to whole steps.
        tolerance_vph: for ``exact``, the most by which merging waves may change any minute's flow on its way
            along a link; by default 0.1. With 0 none are merged, and events in loops can pass the limit.
    """
    require(scenario, Scenario, "scenario", "read_scenario(path)")
    plan = Plan() if plan is None else plan
    require(plan, Plan, "plan", "read_plan(path)")
    known = ["cells", "ltm", "exact"]
    if engine is not None and engine not in known:
        raise InputError(
            f"engine is {engine!r}; it must be one of {', '.join(known)}.{suggest(engine, known)}"
        )
    check_number("interval_s", interval_s, Range(0, 1e9, above=True))
    if tolerance_vph is not None:
        if engine != "exact":
            raise InputError("tolerance_vph is for the engine exact alone. Choose that, or leave it out.")
        check_number("tolerance_vph", tolerance_vph, Range(0, 1000))
    scenario = scenario.between(start, end)
    raise_any(plan_faults(plan, scenario))
    if engine == "exact":
        tolerance = DEFAULT_TOLERANCE_VPH if tolerance_vph is None else float(tolerance_vph)
        return simulate_exactly(scenario, plan, interval_s, tolerance)
    model = model_for(scenario, plan, _LINK_MODELS[engine])
    stepper = Stepper(model, model.grid.intervals(interval_s), detail=True)
    stepper.advance(controls(model, plan))
    return stepped_result(stepper, plan)


def model_for(scenario: Scenario, plan: Plan, link_model: LinkModel | None = None) -> Model:
    """Laying a network out takes longer than running it, so the last one is kept for the next plan."""
    metered, scenario = tuple(plan.rates_vph), with_orders(scenario, plan)
    for model in _last_model[:]:
        if model.scenario is scenario and (model.link_model, model.metered) == (link_model, metered):
            return model
    _last_model[:] = [model := Model(scenario, link_model, metered)]
    return model
