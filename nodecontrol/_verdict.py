"""What a result says of itself. The console, the JSON and the report only show it."""

from typing import NamedTuple


class Verdict(NamedTuple):
    """A result's ``verdict``, and whether it is a gain that can be relied on, which reports show in green."""

    text: str
    good: bool = False
    change: float | None = None  # of delay, as a share, where the text states one
