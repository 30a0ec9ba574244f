"""The inputs that are chosen for one network, and their values as one vector."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.design.network.kinds import KINDS, Setting
from nodecontrol.engine.model import LinkModel, Model
from nodecontrol.errors import InputError
from nodecontrol.network.arguments import keywords, listed
from nodecontrol.network.clock import clock
from nodecontrol.network.profile import Profile
from nodecontrol.network.scenario import Scenario

Keys = Mapping[str, list[Any]]
MAX_VALUES = 1_000_000


def chosen_keys(scenario: Scenario, inputs: Any) -> dict[str, list[Any]]:
    """Check the user's names, and return the keys of each kind's columns."""
    found: dict[str, list[Any]] = {}
    faults: list[str] = []
    for kind, names in keywords("inputs", inputs, KINDS).items():
        found[kind], before = [], len(faults)
        for name in listed(f"inputs[{kind!r}]", names):
            try:
                found[kind] += KINDS[kind].keys(scenario, tuple(name) if isinstance(name, list) else name)
            except InputError as error:
                faults.append(f"inputs[{kind!r}]: {error}")
        faults += [f"inputs[{kind!r}] has {k!r} twice." for k, n in Counter(found[kind]).items() if n > 1]
        if not found[kind] and len(faults) == before:
            faults.append(f"inputs[{kind!r}] names nothing. Give it names, or leave it out.")
    if faults or not found:
        raise InputError(*faults or ["inputs is empty. Name at least one, as {'rates_vph': ['on2']}."])
    return found


def laid_out(setting: Setting, keys: Keys) -> Setting:
    """Return the setting with each input's stand-in, which gives it a place in the engine."""
    for kind, own in keys.items():
        if stand_in := KINDS[kind].stand_in:
            setting = KINDS[kind].assign(setting, {k: stand_in(KINDS[kind].present(setting, k)) for k in own})
    return setting


def laid_out_model(setting: Setting, keys: Keys, engine: LinkModel | None) -> Model:
    scenario, plan = laid_out(setting, keys)
    return Model(scenario, engine, tuple(plan.rates_vph))


class Inputs:
    """A vector of values holds each kind in turn, by interval and then by key.

    Args:
        times_s: when each value of a timed input starts to hold. The first is the start of the run.
    """

    def __init__(self, setting: Setting, keys: Keys, times_s: Floats) -> None:
        self.setting, self.keys, self.times_s = setting, keys, times_s
        self.shapes = {kind: (len(times_s) if KINDS[kind].timed else 1, len(keys[kind])) for kind in keys}
        ends = np.cumsum([rows * columns for rows, columns in self.shapes.values()]).tolist()
        self.places = {kind: slice(*ab) for kind, *ab in zip(keys, [0, *ends], ends, strict=False)}
        self.size = ends[-1]
        if self.size > MAX_VALUES:
            raise InputError(
                f"The inputs have {self.size:,} values; the limit is {MAX_VALUES:,}. Lengthen their interval."
            )

    def split(self, values: Floats) -> dict[str, Floats]:
        return {kind: values[self.places[kind]].reshape(shape) for kind, shape in self.shapes.items()}

    def join(self, tables: Mapping[str, Any]) -> Floats:
        return np.concatenate(
            [np.broadcast_to(tables[k], s).ravel() for k, s in self.shapes.items()], dtype=float
        )

    def present(self, setting: Setting | None = None) -> Floats:
        """Return the values that a scenario and a plan have, as the mean of each interval."""
        setting, tables = setting or self.setting, {}
        for kind, keys in self.keys.items():
            own = [KINDS[kind].present(setting, key) for key in keys]
            tables[kind] = np.transpose([self._means(p) for p in own]) if KINDS[kind].timed else own
        return self.join(tables)

    def applied(self, values: Floats, setting: Setting | None = None, kinds: Sequence[str] = ()) -> Setting:
        """Return the scenario and the plan that have these values, of all kinds or of these."""
        setting = setting or self.setting
        for kind, table in self.split(values).items():
            if kinds and kind not in kinds:
                continue
            own = [Profile(self.times_s, c) if KINDS[kind].timed else float(c[0]) for c in table.T]
            setting = KINDS[kind].assign(setting, dict(zip(self.keys[kind], own, strict=True)))
        return setting

    def label(self, position: int) -> str:
        """Return one value of the vector as a user knows it."""
        kind = next(kind for kind, place in self.places.items() if position < place.stop)
        row, column = divmod(position - self.places[kind].start, self.shapes[kind][1])
        key = self.keys[kind][column]
        time = f" at {clock(self.times_s[row])}" * (self.shapes[kind][0] > 1)
        return f"{kind} of {key if isinstance(key, str) else ' / '.join(key)}{time}"

    def bounds(self, side: int) -> Floats:
        """Return the least that each value may be, or for side 1 the most."""
        return self.join({kind: KINDS[kind].allowed[side] for kind in self.keys})

    def within_range(self, values: Floats, slack: float = 0.0) -> Floats:
        """Raise an error for a value that is out of its range by more than ``slack``, and mend the others."""
        low, high = self.bounds(0), self.bounds(1)
        for k in np.flatnonzero(~((values >= low - slack) & (values <= high + slack)))[:1]:
            allowed = next(KINDS[kind].allowed for kind, place in self.places.items() if k < place.stop)
            raise InputError(f"{self.label(k)} is {values[k]:g}; {allowed.broken_by(values[k])}")
        return np.clip(values, low, high)

    def _means(self, profile: Profile) -> Floats:
        edges = np.append(self.times_s, self.setting.scenario.end)
        times = np.union1d(edges, np.clip(profile.times_s, edges[0], edges[-1]))
        row = np.searchsorted(edges, times[:-1], "right") - 1
        return np.bincount(row, profile.at(times[:-1]) * (np.diff(times) / np.diff(edges)[row])).astype(float)
