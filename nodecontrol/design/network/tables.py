"""The tables that the kernels read, as CasADi expressions of the inputs.

A symbol is the transpose of its table: it has a column for each time. Each table starts from the one that
`simulate` would make of the inputs' stand-ins.
"""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from nodecontrol._compiled import Floats, Indices
from nodecontrol.design.expressions import SYMBOLS, constant, placing
from nodecontrol.design.network.inputs import Inputs
from nodecontrol.design.network.kinds import KINDS, Setting, timing
from nodecontrol.design.network.lanes import PARAMETERS, symbolic_lanes
from nodecontrol.engine.controls import budget_table, limit_table, priority_table, window_map
from nodecontrol.engine.model import Model
from nodecontrol.engine.roads import limited, road_tables
from nodecontrol.engine.schedule import arrival_table, class_shares, incident_table, split_table
from nodecontrol.errors import InputError
from nodecontrol.network.plan import Plan
from nodecontrol.network.signal import cycle_form
from nodecontrol.network.turning import link_splits

LARGEST = 1e12  # stands for infinity, which has no mean and no derivative


class Tables:
    """``symbols`` has each table that depends on an input, and ``rows`` the row index of each timed one.

    Args:
        model: with ``plan``, the setting that has the inputs' stand-ins.
        values: by kind, with a row for each key and a column for each time.
    """

    def __init__(self, model: Model, plan: Plan, inputs: Inputs, values: Mapping[str, ca.MX]) -> None:
        self._model, self._plan, self._inputs, self._values = model, plan, inputs, values
        self.lanes = symbolic_lanes(model, inputs.keys, values)
        self.stretches = self.lanes.stretches(model)
        self.roads = road_tables(self.stretches, model.grid.step_s, SYMBOLS)
        self.symbols: dict[str, Any] = {}
        self.rows: dict[str, Indices] = {}
        if any(kind in PARAMETERS for kind in values):
            self.symbols = self.roads | dict(list(self.lanes._asdict().items())[7:])
            if all(group.cut is None for group in model.groups):  # so each day can have its own
                del self.symbols["initial_content"]
        for build, kinds in (
            (self._priority, ("priorities", *PARAMETERS)),
            (self._budget, ("rates_vph", "budgets_per_h", *PARAMETERS)),
            (self._speed, ("speed_limits_kph", *PARAMETERS)),
            (self._window, ("greens_s", "offsets_s", "start_lost_s", *PARAMETERS)),
            (self._demand, ("demand_vph",)),
            (self._split, ("exit_fractions",)),
            (self._capacity_share, ("capacity_shares",)),
        ):
            if any(kind in values for kind in kinds):
                build()

    def _priority(self) -> None:
        model = self._model
        times, given = self._merged(*priority_table(model, self._plan, np.full(len(model.links), np.nan)))
        table = constant(np.nan_to_num(given)) + constant(np.isnan(given)) * self.lanes.default_priorities
        table += self._placed("priorities", times, len(given), *model.end_shares(self._keys("priorities")))
        self.symbols["priority"] = self._sampled("priority", times, table)

    def _budget(self) -> None:
        model, meters = self._model, len(self._model.metered)
        defaults = np.minimum([budget.rate for budget in model.budgets], LARGEST)
        times, given = self._merged(*budget_table(model, self._plan, defaults))
        table = ca.MX(constant(given))
        position = {(str(budget.kind), budget.name): r for r, budget in enumerate(model.budgets)}
        for kind, own in (("rates_vph", "meter"), ("budgets_per_h", "shared")):
            rows = [position[own, name] for name in self._keys(kind)]
            table += self._placed(kind, times, len(given), rows, range(len(rows)), 1 / 3600)
        if meters:
            links, owners, _ = model.end_shares(model.metered)
            off = (
                placing(owners, links, (meters, len(model.links)), 2 / model.grid.step_s)
                @ self.roads["front"]
            )
            table = ca.vertcat(ca.fmin(table[:meters, :], off), table[meters:, :])
        self.symbols["budget"] = self._sampled("budget", times, table)

    def _speed(self) -> None:
        model, names = self._model, self._keys("speed_limits_kph")
        times, given = self._merged(*limit_table(model, self._plan, np.full(len(model.links), LARGEST)))
        rows = [k for name in names for k in model.groups_of[name]]
        owners = [n for n, name in enumerate(names) for _ in model.groups_of[name]]
        given[rows] = 0.0
        limits = constant(given) + self._placed("speed_limits_kph", times, len(given), rows, owners, 1 / 3.6)
        limits = self._sampled("speed", times, ca.fmin(limits, self.lanes.free_speed))
        parts = limited(self.stretches, limits, model.grid.step_s, SYMBOLS)
        self.symbols["speed"] = ca.horzcat(*map(ca.vec, parts)).T

    def _window(self) -> None:
        model, setting = self._model, Setting(self._model.scenario, self._plan)
        signals, windows = model.scenario.signals, window_map(model)
        if not signals:
            return
        # A timing vector, but with offsets from midnight.
        keys = [key for s in signals for key in (*((s.name, stage.name) for stage in s.stages), s.name)]
        own = np.concatenate([[*timing(setting, s).greens_s, timing(setting, s).offset_s] for s in signals])
        position, vector = {key: k for k, key in enumerate(keys)}, ca.MX(len(keys), 1)
        for kind in ("greens_s", "offsets_s"):
            rows = [position[key] for key in self._keys(kind)]
            own[rows] = 0.0
            vector += self._placed(kind, None, len(keys), rows, range(len(rows)))
        vector += ca.DM(own)
        forms, lasts = [cycle_form(s) for s in signals], [position[s.name] for s in signals]
        slopes = np.concatenate([np.append(form[:-1], 0.0) for form in forms])
        by_signal = placing(
            np.searchsorted(lasts, range(len(keys))), range(len(keys)), (len(lasts), len(keys)), slopes
        )
        cycles = by_signal @ vector + ca.DM([form[-1] for form in forms])
        earlier = model.grid.start_s + cycles * ca.floor((vector[lasts] - model.grid.start_s) / cycles)
        vector -= placing(lasts, range(len(lasts)), (len(keys), len(lasts))) @ earlier
        table = ca.reshape(constant(windows.matrix) @ vector + ca.DM(windows.constant), 3, -1)
        later = self._later_starts().T / model.grid.step_s
        self.symbols["window"] = table + ca.vertcat(later, self.lanes.clearing.T - later, 0 * later)

    def _later_starts(self) -> Any:
        """Return the seconds by which each window starts later than the model's."""
        model, column = self._model, {name: n for n, name in enumerate(self._keys("start_lost_s"))}
        lost = {signal.name: signal.start_lost_s for signal in model.scenario.signals}
        windows = [(budget, window) for budget in model.budgets for window in budget.windows]
        rows, owners, before = [], [], np.zeros(len(windows))
        for w, (budget, window) in enumerate(windows):
            if not window.after_red:
                continue
            if (group := model.groups[model.index[next(iter(budget.weights))[0]]]).owner in column:
                rows.append(w)
                owners.append(column[group.owner])
                before[w] = lost[budget.name] if group.link.start_lost_s is None else group.link.start_lost_s
        return self._placed("start_lost_s", None, len(windows), rows, owners) - ca.DM(before)

    def _demand(self) -> None:
        model, scenario, keys = self._model, self._model.scenario, self._keys("demand_vph")
        times, arrivals = arrival_table(scenario, model.sources)
        times, given = self._merged(times, arrivals.reshape(len(times), -1))
        names = np.array([vehicle_class.name for vehicle_class in scenario.classes])
        shares = [class_shares(scenario) if isinstance(key, str) else names == key[1] for key in keys]
        firsts = [model.sources.index(key if isinstance(key, str) else key[0]) * len(names) for key in keys]
        rows, owners = (
            np.add.outer(firsts, range(len(names))).ravel(),
            np.repeat(range(len(keys)), len(names)),
        )
        table = constant(given) + self._placed(
            "demand_vph", times, len(given), rows, owners, np.ravel(shares) / 3600
        )
        per_step = ca.DM(np.tile(model.pce, len(model.sources)) * model.grid.step_s)
        self.symbols["demand"] = self._sampled("demand", times, table * per_step)

    def _split(self) -> None:
        model, scenario = self._model, self._model.scenario
        times, given = self._merged(*split_table(scenario, model.groups))
        keys, splits, table = (
            self._keys("exit_fractions"),
            link_splits(scenario),
            ca.vertsplit(ca.MX(ca.DM(given))),
        )
        own = [KINDS["exit_fractions"].present(Setting(scenario, self._plan), key).at(times) for key in keys]
        changes = self._placed(
            "exit_fractions", times, len(keys), range(len(keys)), range(len(keys))
        ) - ca.DM(np.array(own))
        for name in dict.fromkeys(key[0] for key in keys):
            onward, (targets, times_s, stored) = scenario.graph.onward(name), splits[name]
            if onward is None or onward.name not in targets:
                raise InputError(
                    f"inputs['exit_fractions']: all of '{name}' exits. Let some traffic stay on the road."
                )
            stored = stored[np.searchsorted(times_s[1:], times, side="right")]
            for c, vehicle_class in enumerate(scenario.classes):
                shares = {target: ca.DM(stored[:, j, c]).T for j, target in enumerate(targets)}
                named = (vehicle_class.name,) * any(
                    k[::2] == (name, vehicle_class.name) for k in scenario.exit_fractions
                )
                for n, key in enumerate(keys):
                    if key[0] == name and key[2:] == named:
                        shares[key[1]] += changes[n, :]
                        shares[onward.name] -= changes[n, :]
                for move, share in self._by_group(name, shares).items():
                    table[model.move_index[move] * model.classes + c] = share
            self._sort_initial(name, table)
        self.symbols["split"] = self._sampled("split", times, ca.vertcat(*table))

    def _capacity_share(self) -> None:
        model, keys = self._model, self._keys("capacity_shares")
        times, given = self._merged(*incident_table(model.scenario, model.groups))
        rows, owners = zip(
            *((k, n) for n, name in enumerate(keys) for k in model.groups_of[name]), strict=True
        )
        given[list(rows)] = 0.0
        table = constant(given) + self._placed("capacity_shares", times, len(given), rows, owners)
        self.symbols["capacity_share"] = self._sampled("incident", times, table)

    def _by_group(self, name: str, shares: dict[str, Any]) -> dict[tuple[str, str], Any]:
        """Return a link's splits as those of its lane groups, and of the trunk ahead of them."""
        found = {}
        for group in (self._model.groups[k] for k in self._model.ends[name]):
            if group.cut is None:
                return {(name, target): share for target, share in shares.items()}
            own = {
                t: shares[t] * part for t, part in zip(group.splits.targets, group.cut.choice, strict=True)
            }
            total = found[name, group.link.name] = sum(own.values())
            found |= {(group.link.name, t): (s + 1e-30) / (total + 1e-30 * len(own)) for t, s in own.items()}
        return found

    def _sort_initial(self, name: str, splits: list[Any]) -> None:
        """The vehicles that start on a link stand in the lanes of their turns."""
        model, owner = self._model, self._model.scenario.graph.link[name]
        for k in model.ends[name]:
            if model.groups[k].cut is not None and owner.initial_density_vpkmpl:
                first = model.move_index[name, model.links[k].name] * model.classes
                share = sum(row[0] for row in splits[first : first + model.classes]) / model.classes
                density = ca.fmin(
                    owner.initial_density_vpkmpl * owner.lanes / 1000 * share, self.lanes.jam_density[k]
                )
                content = ca.MX(self.symbols.get("initial_content", self.lanes.initial_content))
                content[k] = density * model.links[k].length_m
                self.symbols["initial_content"] = content

    def _keys(self, kind: str) -> list[Any]:
        return self._inputs.keys.get(kind, [])

    def _merged(self, times_s: Floats, table: Floats) -> tuple[Floats, Floats]:
        """Return the times of a table and of the inputs, and the table's transpose at those."""
        timed = any(KINDS[kind].timed for kind in self._values)
        times = np.union1d(times_s, self._inputs.times_s) if timed else times_s
        return times, table[np.searchsorted(times_s[1:], times, side="right")].T

    def _placed(
        self, kind: str, times_s: Floats | None, height: int, rows: Any, keys: Any, factors: Any = 1.0
    ) -> Any:
        """Return a table of zeros, with the input's values at these keys times the factors in these rows."""
        if kind not in self._values:
            return ca.MX(height, 1 if times_s is None else len(times_s))
        values = self._values[kind]
        if times_s is not None:
            values = values[:, np.searchsorted(self._inputs.times_s[1:], times_s, side="right").tolist()]
        return placing(rows, keys, (height, values.size1()), factors) @ values

    def _sampled(self, name: str, times_s: Floats, table: Any) -> Any:
        self.rows[f"{name}_row"], weights = self._model.grid.weights(times_s)
        return table @ constant(weights.T)
