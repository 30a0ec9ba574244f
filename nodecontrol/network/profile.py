"""A quantity that changes in steps over the day."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nodecontrol.errors import InputError
from nodecontrol.network.clock import Time, clock, seconds

_K = TypeVar("_K")
_V = TypeVar("_V")


@dataclass(frozen=True, init=False, eq=False)
class Profile:
    """Each value holds from its time until the next, and the last for good.

    Wherever a profile is wanted, a number will do, or a mapping such as ``{"07:00": 900, "08:00": 300}``.
    Profiles that are the same at all times are equal.

    Args:
        times_s: rising, as seconds after midnight or as text.
        values: one for each time.
    """

    times_s: tuple[float, ...]
    values: tuple[float, ...]

    def __init__(self, times_s: ArrayLike, values: ArrayLike) -> None:
        times = _times(times_s)
        try:
            levels = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            raise InputError("a profile's values must be numbers.") from None
        if times.ndim != 1 or times.shape != levels.shape or not times.size:
            raise InputError("a profile needs one value for each time, and at least one.")
        if not (times[0] >= 0 and times[-1] < math.inf and (times[1:] > times[:-1]).all()):
            raise InputError("a profile's times must be 0 or later, and must rise.")
        self.__dict__.update(times_s=tuple(times.tolist()), values=tuple(levels.tolist()))

    def at(self, times_s: ArrayLike, before: float | None = None) -> NDArray[np.float64]:
        """Return the values at these times. Ahead of the first time it is ``before``, or the first value."""
        levels = np.array([self.values[0] if before is None else before, *self.values])
        return levels[np.array(self.times_s).searchsorted(_times(times_s), "right")]

    def scaled(self, factor: float) -> "Profile":
        """Return the profile with each value times ``factor``."""
        return Profile(self.times_s, np.multiply(self.values, factor))

    def __eq__(self, other: object) -> bool:
        return changes(self) == changes(other) if isinstance(other, Profile) else NotImplemented

    def __hash__(self) -> int:
        return hash(tuple(changes(self).items()))

    def __repr__(self) -> str:
        shown = [f"{clock(t)}: {v:g}" for t, v in zip(self.times_s[:4], self.values, strict=False)]
        return f"Profile({', '.join(shown)}{', ...' * (len(self.values) > 4)})"


ProfileLike = Profile | float | Mapping[Time, float] | Mapping[str, float] | Mapping[float, float]


def _times(times: Any) -> NDArray[np.float64]:
    try:
        given = np.asarray(times)
    except ValueError:
        raise InputError("a profile's times must be one list.") from None
    if given.dtype.kind in "iuf":
        return given.astype(float, copy=False)
    return np.vectorize(seconds, otypes=[float])(np.array(times, dtype=object))


def changes(profile: Profile) -> dict[float, float]:
    """Return a profile's values by time, without those that repeat the one before."""
    rows = zip(profile.times_s, profile.values, (None, *profile.values), strict=False)
    return {time: value for time, value, before in rows if value != before}


def mean_over(profile: Profile, edges_s: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return its mean between each two times. Ahead of its first time it is zero."""
    times = np.union1d(np.clip(profile.times_s, edges_s[0], edges_s[-1]), edges_s)
    total = np.append(0.0, np.cumsum(profile.at(times[:-1], before=0.0) * np.diff(times)))
    return np.diff(np.interp(edges_s, times, total)) / np.diff(edges_s)


def compact(times_s: NDArray[np.float64], values: ArrayLike) -> Profile:
    """Return a profile that keeps only its changes, for a fine record that seldom has one."""
    levels = np.asarray(values, dtype=float)
    changed = np.append(True, levels[1:] != levels[:-1])
    return Profile(times_s[changed], levels[changed])


def as_profile(value: Any) -> Profile:
    if isinstance(value, Profile):
        return value
    if isinstance(value, Real):
        return Profile([0.0], [float(value)])
    if not hasattr(value, "items"):
        raise InputError(f"{value!r} is not a profile. Give a number, or a mapping from times to numbers.")
    rows = sorted(((seconds(time), level) for time, level in value.items()), key=lambda row: row[0])
    return Profile([time for time, _ in rows], [level for _, level in rows])


def change_times(profiles: "Mapping[Any, Profile] | list[Profile]") -> NDArray[np.float64]:
    """Return every time at which one of the profiles starts or changes, in order."""
    items = profiles.values() if isinstance(profiles, Mapping) else profiles
    return np.array(sorted({time for profile in items for time in changes(profile)}))


def given_times(profiles: Iterable[Profile]) -> NDArray[np.float64]:
    """Return every time at which one of the profiles has a value, in order."""
    return np.array(sorted({time for profile in profiles for time in profile.times_s}))


class Frozen(Mapping[_K, _V], Generic[_K, _V]):
    """A mapping that cannot be changed and, unlike ``MappingProxyType``, can be sent to other processes."""

    def __init__(self, items: Mapping[_K, _V]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: _K) -> _V:
        return self._items[key]

    def __iter__(self) -> Iterator[_K]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __contains__(self, key: object) -> bool:
        return key in self._items

    def __or__(self, other: Mapping[_K, Any]) -> dict[_K, Any]:
        return {**self._items, **other}

    def __repr__(self) -> str:
        return repr(self._items)
