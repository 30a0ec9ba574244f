"""Add up the engine's arrays by link. A short control period asks for this often, so it is compiled."""

from typing import NamedTuple

from nodecontrol._compiled import Floats, Indices, inlined, kernel, signed

LEFT, PRESENT, FREE, QUEUE, VEHICLES, NEAR = range(6)


class Owners(NamedTuple):
    """The link that each entry belongs to. What counts for none has the place past the last."""

    moved: Indices
    present: Indices
    free: Indices
    group: Indices  # by lane group and class, for the queues and the sums of the delay lines
    state: Indices  # cells, fronts and origins
    near: Floats  # by entry of the state: its share that is near the link's end
    line_start: Indices
    line: Indices  # by lane group


@inlined
def _since(
    table: Floats, first: int, last: int, counted: Floats, at: int, owner: Indices, out: Floats
) -> int:
    """Add what the rows from ``first`` to ``last`` have gained since they were counted."""
    for k in range(len(owner)):
        total = -counted[at + k]
        for row in range(first, last + 1):
            total += table[row, k]
        counted[at + k] = table[last, k]
        out[owner[k]] += max(total, 0.0)
    return at + len(owner)


@kernel
def read(
    owners: Owners,
    moved: Floats,
    present: Floats,
    free: Floats,
    first: int,
    last: int,
    counted: Floats,
    state: Floats,
    held: Floats,
    transit: Floats,
    lines: Floats,
    step: int,
    near_steps: int,
    out: Floats,
) -> None:
    """Fill ``out``, which starts at zero: the sums since the last reading, and then the counts of now."""
    at = _since(moved, first, last, counted, 0, owners.moved, out[LEFT])
    at = _since(present, first, last, counted, at, owners.present, out[PRESENT])
    _since(free, first, last, counted, at, owners.free, out[FREE])
    for k in range(len(owners.state)):
        out[VEHICLES, owners.state[k]] += state[k]
        out[NEAR, owners.state[k]] += state[k] * owners.near[k]
    for k in range(len(held)):
        out[QUEUE, owners.group[k]] += held[k]
        out[VEHICLES, owners.group[k]] += transit[k]
    classes = len(held) // len(owners.line)
    for group in range(len(owners.line)):
        start = signed(owners.line_start[group])
        size = signed(owners.line_start[group + 1]) - start
        for ahead in range(1, min(near_steps, size)):
            for c in range(classes):
                out[NEAR, owners.line[group]] += lines[(start + ((step + ahead) & (size - 1))) * classes + c]
    for link in range(out.shape[1]):
        out[NEAR, link] = max(out[NEAR, link], out[QUEUE, link])
