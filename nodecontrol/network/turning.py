"""Where each link's traffic goes: turn shares, exit fractions and the default, as one set of splits."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nodecontrol.network.profile import Profile, change_times
from nodecontrol.network.rules import Fault
from nodecontrol.network.scenario_data import ScenarioData

# Three thirds, written to three decimals, still sum to 1.
SHARE_TOLERANCE = 0.0021


class Splits(NamedTuple):
    """One link's splits. The first row also holds ahead of its time."""

    targets: list[str]  # the links that ever get a share; none for a link that ends the network
    times_s: NDArray[np.float64]
    shares: NDArray[np.float64]  # (times, targets, classes)


class _GivenShare(NamedTuple):
    table: str
    key: tuple[str, ...]
    profile: Profile


def link_splits(scenario: ScenarioData) -> dict[str, Splits]:
    """Return each link's splits, scaled to sum to exactly 1."""
    given, result = _shares_by_link(scenario), {}
    for link in scenario.links:
        targets, times, shares = _unscaled_splits(scenario, link.name, given[link.name])
        used = np.flatnonzero(shares.any(axis=(0, 2)))
        shares = shares[:, used] / shares.sum(axis=1, keepdims=True)
        result[link.name] = Splits([targets[k] for k in used], times, shares)
    return result


def share_faults(scenario: ScenarioData, skip: set[str]) -> Iterator[Fault]:
    """Check the sums. Links in ``skip`` have a fault already, which would only be repeated here."""
    graph, given = scenario.graph, _shares_by_link(scenario)
    for position, link in enumerate(scenario.links):
        if link.name in skip or not graph.next(link.name):
            continue
        own = given[link.name]
        tables = {entry.table for entry in own}
        options = ", ".join(after.name for after in graph.next(link.name))
        if len(tables) > 1:
            problem = f"'{link.name}' has turn shares too. Give a link one or the other."
            entry = next(entry for entry in own if entry.table == "exit_fractions")
            yield Fault(entry.table, entry.key, link.name, problem)
        elif "turn_shares" not in tables and graph.onward(link.name) is None:
            problem = f"it leads to {options}, and nothing says how its traffic divides. Add its turn shares."
            yield Fault("links", position, link.name, problem)
        elif own:
            _, times, shares = _unscaled_splits(scenario, link.name, own)
            sums = shares.sum(axis=1)
            for row in np.flatnonzero((abs(sums - 1) > SHARE_TOLERANCE).any(axis=1)):
                c = int(abs(sums[row] - 1).argmax())
                whose = f"'{link.name}'" + f" for class '{scenario.classes[c].name}'" * (sums.shape[1] > 1)
                rule = "1" if "turn_shares" in tables else "at most 1"
                problem = f"the shares of {whose} sum to {sums[row, c]:.6g}; they must sum to {rule}."
                yield Fault(own[0].table, own[0].key, link.name, problem, time_s=float(times[row]))


def _shares_by_link(scenario: ScenarioData) -> dict[str, list[_GivenShare]]:
    given = defaultdict(list)
    for table in ("turn_shares", "exit_fractions"):
        for key, profile in getattr(scenario, table).items():
            if isinstance(key, tuple) and key:
                given[key[0]].append(_GivenShare(table, key, profile))
    return given


def _unscaled_splits(scenario: ScenarioData, name: str, own: list[_GivenShare]) -> Splits:
    """A class with shares of its own on this link uses those alone; the others use the unnamed ones."""
    targets = [link.name for link in scenario.graph.next(name)]
    times = change_times([entry.profile for entry in own]) if own else np.zeros(1)
    shares = np.zeros((len(times), len(targets), len(scenario.classes)))
    for c, vehicle_class in enumerate(scenario.classes):
        named = [entry for entry in own if entry.key[2:] == (vehicle_class.name,)]
        for entry in named or [entry for entry in own if len(entry.key) == 2]:
            shares[:, targets.index(entry.key[1]), c] = entry.profile.at(times)
    onward = scenario.graph.onward(name)
    if onward is not None and not any(entry.table == "turn_shares" for entry in own):
        rest = 1 - shares.sum(axis=1)
        shares[:, targets.index(onward.name)] += np.where(rest > 1e-12, rest, 0.0)
    return Splits(targets, times, shares)
