"""Checks of the arguments that users pass to functions."""

from collections.abc import Iterable
from typing import Any

from nodecontrol.errors import InputError, suggest
from nodecontrol.network.rules import Range


def require(value: object, kind: type, name: str, source: str = "") -> None:
    if not isinstance(value, kind):
        hint = f", as from {source}" * bool(source)
        raise InputError(f"{name} is {_with_article(type(value))}; it must be {_with_article(kind)}{hint}.")


def _with_article(kind: type) -> str:
    return f"{'an' if kind.__name__[0].lower() in 'aeiou' else 'a'} {kind.__name__}"


def check_number(name: str, value: Any, allowed: Range, *, whole: bool = False) -> None:
    rule = allowed.broken_by(value)
    if not rule and whole and value % 1:
        rule = "it must be a whole number."
    if rule:
        raise InputError(f"{name} is {value!r}; {rule}")


def check_jobs(jobs: int) -> None:
    if jobs != -1:
        check_number("jobs", jobs, Range(1, 1024, hint="Give -1 for all cores."), whole=True)


def listed(name: str, value: Any) -> tuple[Any, ...]:
    """Return the items of a list, or of anything like one. Text is no list of letters."""
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        raise InputError(
            f"{name} is {_with_article(type(value))}; it must be a list. Put one item in brackets."
        )
    return tuple(value)


def mapped(name: str, value: Any) -> dict[Any, Any]:
    """Return the items of a mapping, of a DataFrame or a Series, or of None."""
    if value is not None and not hasattr(value, "items"):
        raise InputError(f"{name} is {_with_article(type(value))}; it must be a mapping, as {{key: value}}.")
    return {} if value is None else dict(value.items())


def keywords(name: str, value: Any, known: Iterable[str]) -> dict[str, Any]:
    """Return a mapping of arguments, all of which must be known."""
    given, known = mapped(name, value), list(known)
    for key in given:
        if key not in known:
            hint = suggest(key, known) or f" It takes {', '.join(known)}."
            raise InputError(f"{name} cannot take {key!r}.{hint}")
    return given
