"""Calls of a kernel that skip numba's look at the types, which costs as much as a step or two."""

from collections.abc import Callable
from typing import Any

from nodecontrol._compiled import Floats
from nodecontrol.engine import step_kernel
from nodecontrol.engine.layout import Controls, Tally
from nodecontrol.engine.stepper import Stepper


class FixedTypesKernel:
    """A kernel whose types are those of its first call. The caller answers for keeping them."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel
        self.call: Callable[..., Any] = self._first if hasattr(kernel, "compile") else kernel

    def _first(self, *arguments: Any) -> Any:
        from numba import typeof

        self.call = self._kernel.compile(tuple(map(typeof, arguments)))
        return self.call(*arguments)


class FixedTypesStepper(Stepper):
    """It only advances, under inputs that change in place and are never replaced."""

    _kernel: FixedTypesKernel | None = None

    def _run(self, controls: Controls, end: int, tape: Floats, tally: Tally) -> None:
        if self._kernel is None:
            self._kernel, self._given = FixedTypesKernel(step_kernel.advance), self._inputs(controls)
        row = self._kernel.call(
            *self._given, self.step, end, tape, self.lines, self._work, self._scratch, tally
        )
        tape[0], self.step = tape[row], end
