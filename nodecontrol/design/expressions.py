"""CasADi expressions as functions of numpy arrays."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from nodecontrol._compiled import Floats
from nodecontrol.network.algebra import Algebra

SYMBOLS = Algebra(ca.fmin, ca.fmax, ca.floor, ca.if_else)


class Formula:
    """Arrays go in and come out flat, in CasADi's order: a numpy table is the transpose of its symbol.

    It works on CasADi's own memory, since converting a large array takes longer than a simulation.
    """

    def __init__(self, inputs: Sequence[ca.MX], outputs: Sequence[Any]) -> None:
        self._inputs, self._outputs = list(inputs), [ca.densify(ca.MX(output)) for output in outputs]
        self.function = ca.Function("formula", self._inputs, self._outputs)
        self._sizes = [output.numel() for output in self._outputs]
        self._buffer, self._evaluate = self.function.buffer()
        self._lock = threading.Lock()

    def __call__(self, *arguments: Floats) -> list[Floats]:
        given = [np.ascontiguousarray(argument, dtype=float).reshape(-1) for argument in arguments]
        results = [np.empty(size) for size in self._sizes]
        with self._lock, heeding_ctrl_c():
            for k, argument in enumerate(given):
                self._buffer.set_arg(k, argument.data)
            for k, result in enumerate(results):
                self._buffer.set_res(k, result.data)
            self._evaluate()
        return results

    @cached_property
    def pull_back(self) -> "Formula":
        """From the inputs and then a seed for each output, the gradient with respect to each input."""
        seeds = [ca.MX.sym("seed", *output.shape) for output in self._outputs]
        return Formula([*self._inputs, *seeds], ca.reverse(self._outputs, self._inputs, [seeds])[0])


@contextmanager
def heeding_ctrl_c() -> Iterator[None]:
    """CasADi turns a Ctrl-C that lands in its own code into another error."""
    try:
        yield
    except SystemError as error:
        raise (error.__cause__ or error) from None
    except RuntimeError as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise


def constant(matrix: Any) -> ca.DM:
    """Return a numpy or a scipy matrix as a sparse one of CasADi's."""
    own = sparse.csc_array(matrix, dtype=float)
    own.sum_duplicates()
    return ca.DM(ca.Sparsity(*own.shape, own.indptr.tolist(), own.indices.tolist()), own.data.tolist())


def placing(rows: Any, columns: Any, shape: tuple[int, int], values: Any = 1.0) -> ca.DM:
    """Return the sparse matrix that has these entries."""
    rows, columns = np.asarray(rows, dtype=int), np.asarray(columns, dtype=int)
    return constant(sparse.coo_array((np.broadcast_to(values, rows.shape), (rows, columns)), shape))
