"""A network as a CasADi `Function`, with the compiled adjoint as its reverse derivative."""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.design.network.evaluator import Evaluator, Network, Run
from nodecontrol.design.network.inputs import chosen_keys, laid_out_model
from nodecontrol.design.network.kinds import Setting
from nodecontrol.design.network.outputs import OUTPUTS
from nodecontrol.engine.model import LinkModel
from nodecontrol.errors import InputError, suggest
from nodecontrol.network.arguments import check_number, keywords, listed, require
from nodecontrol.network.plan import Plan, plan_faults
from nodecontrol.network.rules import Range, raise_any
from nodecontrol.network.scenario import Scenario

_SLACK = 1e-4  # IPOPT relaxes bounds a little
_NUDGE = 1e-7  # of a finite difference, relative to the inputs
# A Callback that Python has collected returns 0 without an error, and a user's solver may outlive the
# function that it was made from. So each is kept for as long as CasADi holds its function.
_KEPT: list[tuple[ca.WeakRef, ca.Callback]] = []


class NetworkFunction(ca.Function):
    """What `network_function` returns: a `casadi.Function` that also knows its rows and columns.

    Attributes:
        times_s: when each interval starts, in seconds after midnight.
        links: the columns of each output.
        columns: by input, the name of each column.
        present: by input, the values that the scenario and the plan have, as the mean of each interval.
    """

    times_s: Floats
    links: list[str]
    columns: Mapping[str, list[Any]]
    present: dict[str, Floats]

    def __init__(self, network: Network) -> None:
        inputs = self._inputs = network.inputs
        self._simulation = _Simulation(network)
        symbols = [ca.MX.sym(kind, *shape) for kind, shape in inputs.shapes.items()]
        options = {"never_inline": True, "default_in": [np.nan] * len(symbols)}
        outputs = self._simulation.call(symbols)
        super().__init__("network", symbols, outputs, list(inputs.keys), network.outputs, options)
        _KEPT[:] = [*(pair for pair in _KEPT if pair[0].alive()), (ca.WeakRef(self), self._simulation)]
        self.times_s, self.links = inputs.times_s, [link.name for link in network.model.scenario.links]
        self.columns, self.present = inputs.keys, inputs.split(inputs.present())

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        """Take the inputs by name and return the outputs by name, or both in their order."""
        inputs = self._inputs
        if arguments and (named or len(arguments) > len(inputs.keys)):
            raise InputError(f"The function takes {', '.join(inputs.keys)}: all by name, or all in order.")
        given = keywords("The function", named, inputs.keys) or dict(
            zip(inputs.keys, arguments, strict=False)
        )
        if missing := [kind for kind in inputs.keys if kind not in given]:
            raise InputError(f"{missing[0]} is missing. The scenario's own values are in .present.")
        values = {kind: _shaped(kind, given[kind], shape) for kind, shape in inputs.shapes.items()}
        if any(isinstance(value, ca.MX) for value in values.values()):
            outputs = self.call([ca.MX(v if isinstance(v, ca.MX) else ca.DM(v)) for v in values.values()])
        else:
            outputs = [_matrix(table) for table in self._simulation.outputs(*values.values(), slack=0.0)]
        if named:
            return dict(zip(self.name_out(), outputs, strict=True))
        return outputs[0] if len(outputs) == 1 else tuple(outputs)


def network_function(
    scenario: Scenario,
    inputs: Mapping[str, Sequence[Any]],
    *,
    interval_s: float = 300.0,
    outputs: Sequence[str] | None = None,
    plan: Plan | None = None,
    engine: LinkModel | None = None,
) -> NetworkFunction:
    """Return the simulation as a CasADi function of the chosen inputs. It takes numbers or ``MX``.

    An input that varies in time has the shape (intervals, names), and any other (1, names). Each output has
    the shape (intervals, links), in the order of ``scenario.links``. A gradient costs about three runs, and
    is exact for the mode sequence that the run takes.

    Args:
        inputs: for each kind of input, the names of its columns, as ``{"rates_vph": ["on2", "on4"]}``. Those
            that vary in time are ``priorities``, ``rates_vph``, ``budgets_per_h``, ``speed_limits_kph``,
            ``demand_vph``, ``exit_fractions`` and ``capacity_shares``, which incidents leave. The others are
            ``greens_s`` and ``offsets_s`` of signals, and ``capacity_vphpl``, ``free_speed_kph``,
            ``wave_speed_kph``, ``jam_density_vpkmpl``, ``capacity_drop`` and ``start_lost_s`` of links, and
            ``saturation_vphpl`` and ``critical_gap_s`` of movements.
        interval_s: of the inputs and the outputs, rounded to whole steps.
        outputs: by default all of ``delay_veh_h``, ``total_time_veh_h``, ``distance_veh_km``, ``flow_vph``,
            ``queue_veh``, ``stops`` and ``weighted_delay_h``. Delays and queues alone are quicker.
        plan: the controls that are not inputs.
        engine: ``cells`` or ``ltm``, as in `simulate`.
    """
    setting = checked_setting(scenario, plan, interval_s, engine)
    names = list(OUTPUTS if outputs is None else dict.fromkeys(listed("outputs", outputs)))
    for name in names or [None]:
        if name not in OUTPUTS:
            raise InputError(
                f"outputs cannot take {name!r}.{suggest(name, OUTPUTS)} They are {', '.join(OUTPUTS)}."
            )
    keys = chosen_keys(scenario, inputs)
    model = laid_out_model(setting, keys, engine)
    return NetworkFunction(
        Network(model, keys, names, model.grid.intervals(interval_s), setting=setting, running=True)
    )


def checked_setting(scenario: Scenario, plan: Plan | None, interval_s: float, engine: Any) -> Setting:
    require(scenario, Scenario, "scenario", "read_scenario(path)")
    plan = Plan() if plan is None else plan
    require(plan, Plan, "plan", "read_plan(path)")
    check_number("interval_s", interval_s, Range(0, 1e9, above=True))
    if engine not in (None, "cells", "ltm"):
        raise InputError(f"engine is {engine!r}; a gradient needs cells or ltm.")
    raise_any(plan_faults(plan, scenario))
    return Setting(scenario, plan)


def _shaped(kind: str, value: Any, shape: tuple[int, int]) -> Any:
    """A number stands for all values, and a flat list for the only row or column."""
    if isinstance(value, ca.SX):
        raise InputError(f"{kind} is an SX symbol; the simulation is compiled, so it takes MX or numbers.")
    if not isinstance(value, ca.MX):
        try:
            value = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{kind} must be an array of numbers, or an MX, of the shape {shape}.") from None
    own, size = tuple(value.shape), int(np.prod(value.shape))
    if size == 1:
        return ca.repmat(value, *shape) if isinstance(value, ca.MX) else np.full(shape, value.item())
    if own == shape or (1 in shape and own in ((shape[0] * shape[1],), shape[::-1])):
        return value.reshape(shape)
    rows = "a row for each interval" if shape[0] > 1 else "one row"
    raise InputError(f"{kind} has the shape {own}; it must be {shape}: {rows}, and a column for each name.")


def _matrix(table: Floats) -> ca.DM:
    return ca.reshape(ca.DM(table.ravel("F").tolist()), *table.shape)


class _Buffered(ca.Callback):
    """A function of dense tables that works on CasADi's own memory.

    A solver's step outside the inputs' ranges gives NaN, which tells it to take a shorter one.
    """

    def __init__(
        self, name: str, compute: Callable[..., Any], ins: list[Any], outs: list[Any], options: Any
    ) -> None:
        ca.Callback.__init__(self)
        self.compute, self.ins, self.outs = compute, ins, outs
        self.construct(name, options)

    def get_n_in(self) -> int:
        return len(self.ins)

    def get_n_out(self) -> int:
        return len(self.outs)

    def get_sparsity_in(self, k: int) -> ca.Sparsity:
        return ca.Sparsity(*self.ins[k][1:]) if self.ins[k][0] is None else ca.Sparsity.dense(*self.ins[k])

    def get_sparsity_out(self, k: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self.outs[k])

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        # CasADi passes None for an argument that is all zeros, and for a result that it does not want.
        given = [
            np.zeros(shape) if own is None else np.frombuffer(own).reshape(shape, order="F")
            for own, shape in zip(arguments, self.ins, strict=True)
            if shape[0] is not None
        ]
        try:
            tables = self.compute(*given)
        except InputError:
            tables = [np.full(shape, np.nan) for shape in self.outs]
        for result, table in zip(results, tables, strict=True):
            if result is not None:
                np.frombuffer(result)[:] = table.ravel("F")
        return 0


class _Simulation(_Buffered):
    def __init__(self, network: Network) -> None:
        self._network, self._evaluator, self._lock = network, Evaluator([network]), threading.RLock()
        self._nudged: Run | None = None
        self._derivatives: list[_Buffered] = []
        ins, outs = list(network.inputs.shapes.values()), [network.shape] * len(network.outputs)
        # One direction at a time, and the exact derivative where CasADi has the choice.
        super().__init__("simulation", self.outputs, ins, outs, {"max_num_dir": 1, "ad_weight": 1.0})

    def outputs(self, *tables: Floats, slack: float = _SLACK) -> Floats:
        with self._lock:
            return self._evaluator.outputs(self._values(tables, slack)).reshape(-1, *self._network.shape)

    def has_reverse(self, directions: int) -> bool:
        return directions == 1

    def has_forward(self, directions: int) -> bool:
        return directions == 1

    def get_reverse(self, directions: int, name: str, inames: Any, onames: Any, options: Any) -> _Buffered:
        return self._derivative(name, self._reverse, self.outs, self.ins, options)

    def get_forward(self, directions: int, name: str, inames: Any, onames: Any, options: Any) -> _Buffered:
        return self._derivative(name, self._forward, self.ins, self.outs, options)

    def _derivative(
        self, name: str, compute: Any, seeds: list[Any], outs: list[Any], options: Any
    ) -> _Buffered:
        """Its own derivatives are finite differences. It does not read the outputs, which CasADi offers."""
        ins = [*self.ins, *((None, *shape) for shape in self.outs), *seeds]
        self._derivatives.append(_Buffered(name, compute, ins, outs, options | {"enable_fd": True}))
        return self._derivatives[-1]

    def _values(self, tables: Sequence[Floats], slack: float = _SLACK) -> Floats:
        return self._network.inputs.within_range(np.concatenate([table.ravel() for table in tables]), slack)

    def _reverse(self, *given: Floats) -> list[Floats]:
        inputs, seeds = self._network.inputs, np.reshape(given[len(self.ins) :], (1, -1))
        with self._lock:
            self.outputs(*given[: len(self.ins)])
            return list(inputs.split(self._evaluator.gradient(seeds)).values())

    def _forward(self, *given: Floats) -> Floats:
        """A finite difference, which CasADi takes for a Jacobian of more rows than columns."""
        tables, direction = (
            given[: len(self.ins)],
            np.concatenate([d.ravel() for d in given[len(self.ins) :]]),
        )
        with self._lock:
            values, outputs = self._values(tables), self.outputs(*tables)
            if not (reach := np.max(abs(direction) / (abs(values) + 1))):
                return 0 * outputs
            step, self._nudged = _NUDGE / reach, self._nudged or Run(self._network)
            inside = self._network.inputs.within_range(values + step * direction, np.inf)
            step *= 1 if np.array_equal(inside, values + step * direction) else -1
            nudged = self._nudged.outputs(values + step * direction, record=False)
            return (nudged.reshape(outputs.shape) - outputs) / step
