"""A recursion along a vector as a PyTensor operation, which Numba runs as one tight loop."""

from contextlib import suppress
from functools import cache
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from geofpca.internal import Array

# PyTensor keeps compiled graphs on disk. Raise this when `_loop` changes.
_VERSION = 2


def _loop(a: Array, b: Array, c: Array, reverse: bool) -> Array:
    found, x = np.empty(len(a)), 0.0
    for step in range(len(a)):
        j = len(a) - 1 - step if reverse else step
        found[j] = x
        x = a[j] + b[j] * (x / (1 + c[j] * x) if c[j] else x)
    return found


_run = numba.njit(_loop, error_model="numpy")


class Recursion(Op):
    __props__ = ("reverse",)

    def __init__(self, reverse: bool) -> None:
        self.reverse = reverse

    def make_node(self, *inputs: Any) -> Apply[Any]:
        vectors = [pt.as_tensor(own).astype("float64") for own in inputs]
        return Apply(self, vectors, [vectors[0].type()])

    def infer_shape(self, *arguments: Any) -> Any:
        # The inputs' shapes come last, in any version of PyTensor.
        return arguments[-1][:1]

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        a, b, c = map(np.array, inputs)
        outputs[0][0] = _run(a, b, c, self.reverse)

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        (_, b, c), (x,) = inputs, outputs
        damping = 1 / (1 + c * x)
        total = arriving(cotangents[0], b * damping**2, reverse=not self.reverse)
        return [total, total * x * damping, -total * b * (x * damping) ** 2]

    # PyTensor 3's name for the same method.
    pullback = L_op


def _for_numba(op: Recursion, **_: Any) -> Any:
    reverse = op.reverse

    def recursion(a: Array, b: Array, c: Array) -> Any:
        return _run(a, b, c, reverse)

    return numba.njit(recursion), _VERSION


register_funcify_default_op_cache_key(Recursion)(_for_numba)


def _for_jax(op: Recursion, **_: Any) -> Any:
    from jax.lax import scan

    def step(x: Any, own: Any) -> tuple[Any, Any]:
        return own[0] + own[1] * x / (1 + own[2] * x), x

    return lambda *vectors: scan(step, 0.0, vectors, reverse=op.reverse)[1]


@cache
def _offer_to_jax() -> None:
    """Only once it is needed, since JAX is slow to import."""
    with suppress(ImportError):
        from pytensor.link.jax.dispatch import jax_funcify

        jax_funcify.register(Recursion, _for_jax)


def arriving(a: Any, b: Any, c: Any = None, *, reverse: bool = False) -> Any:
    """The x that arrives at each place j, which passes on aⱼ + bⱼ·x / (1 + cⱼ·x).

    It starts as 0 at the first place, or at the last if `reverse`. Without c it is linear.
    """
    _offer_to_jax()
    return Recursion(reverse)(a, b, pt.zeros_like(a) if c is None else c)
