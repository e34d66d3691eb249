"""Building blocks for compiled loops over cells.

The C library's exp, log and acos keep a loop from being vectorised, so these are polynomials, good to about
a millionth. There is no fast-math: a cell's result is the same wherever in an array it stands. A Python
number would turn a loop to float64, so constants in kernels are wrapped in F.
"""

import os
import time
from collections.abc import Callable
from functools import cached_property, update_wrapper
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

F = np.float32
NAN, ZERO, ONE, HALF, PI = F(np.nan), F(0), F(1), F(0.5), F(np.pi)

compiled = numba.njit(cache=True, nogil=True, error_model="numpy")
inline = register_jitable(error_model="numpy", forceinline=True)  # plain Python outside a kernel


class Kernel:
    """A loop that is compiled when that pays, and until then is run by Python, to the same bits.

    Compiling a model takes 20 s, which is more than a site's first run needs in all. A loop that Python would
    not run alike, such as one that draws random numbers or mixes in float64, is to be `compiled` instead.
    """

    seconds_left = 7.0  # that a process may spend on uncompiled loops
    MOST_VALUES = 50_000  # in any array of such a call

    def __init__(self, loop: Callable[..., Any]) -> None:
        self.loop, self.compiled = loop, compiled(loop)
        self._numba_type_ = numba.typeof(self.compiled)  # so that kernels may call each other
        update_wrapper(self, loop)

    def __call__(self, *arguments: Any) -> Any:
        if self._is_cached or Kernel.seconds_left <= 0 or _largest(arguments) > self.MOST_VALUES:
            return self.compiled(*arguments)
        began, left = time.thread_time(), Kernel.seconds_left
        try:
            with np.errstate(all="ignore"):
                return self.loop(*arguments)
        finally:
            Kernel.seconds_left = left - (time.thread_time() - began)

    def __reduce__(self) -> str:
        return self.loop.__qualname__

    @cached_property
    def _is_cached(self) -> bool:
        """Whether numba has stored code for it since its file last changed."""
        if numba.config.DISABLE_JIT:
            return True
        source = Path(self.loop.__code__.co_filename)
        stored = Path(self.compiled.stats.cache_path).glob(f"{source.stem}.{self.loop.__name__}-*.nbi")
        return any(index.stat().st_mtime >= source.stat().st_mtime for index in stored)


def _largest(arguments: tuple[Any, ...]) -> int:
    sizes = (_largest(one) if isinstance(one, tuple) else getattr(one, "size", 1) for one in arguments)
    return max(sizes, default=0)


kernel = Kernel
Constants = tuple[np.float32, ...]


def usable_cores() -> int:
    """The cores that this process may run on, which `taskset` can limit."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def constants(*values: float) -> Constants:
    """A loop over a tuple is unrolled, where one over an array would stop the vectoriser."""
    return tuple(map(F, values))


_EXP = constants(1, 1, 1 / 2, 1 / 6, 1 / 24, 1 / 120, 1 / 720)
_ATANH = constants(2, 2 / 3, 2 / 5, 2 / 7)
_SINE = constants(1, -1 / 6, 1 / 120, -1 / 5040, 1 / 362880, -1 / 39916800)
# Abramowitz and Stegun, 4.4.46
_ACOS = constants(
    1.5707963, -0.2145988, 0.08897899, -0.0501743, 0.03089188, -0.01708813, 0.00667009, -0.00126249
)
_LN2 = F(np.log(2))
_ROUNDER = F(1.5 * 2**23)  # adding it leaves a whole number in the low bits
_ROOT_HALF_BITS = F(0.5**0.5).view(np.int32)


def whole(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Values as a plain float32 array of a shape, as kernels take them. Seldom a copy."""
    if type(values) is np.ndarray and values.shape == shape and values.dtype == F and values.flags.carray:
        return values
    array = np.empty(shape, F)  # a read-only or strided array would be compiled for anew
    array[...] = values
    return array


def flat(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    """`whole`, in one dimension."""
    return whole(values, shape).ravel()


@inline
def polynomial(x: Any, coefficients: Constants) -> Any:
    """Lowest power first."""
    total = coefficients[-1]
    for power in range(len(coefficients) - 2, -1, -1):
        total = total * x + coefficients[power]
    return total


@inline
def at_most(x: Any, limit: Any) -> Any:
    """A NaN x stays NaN, and a NaN limit is no limit."""
    return limit if x > limit else x


@inline
def at_least(x: Any, limit: Any) -> Any:
    """A NaN x stays NaN, and a NaN limit is no limit."""
    return limit if x < limit else x


@inline
def clip(x: Any, low: Any, high: Any) -> Any:
    return at_most(at_least(x, low), high)


@inline
def exp(x: Any) -> Any:
    held = clip(x, F(-80), F(80))
    shifted = F(held * (ONE / _LN2) + _ROUNDER)
    power_of_two = np.int32((shifted.view(np.int32) + 127) << 23).view(F)
    return polynomial(held - (shifted - _ROUNDER) * _LN2, _EXP) * power_of_two


@inline
def log(x: Any) -> Any:
    """For x > 0."""
    bits = F(x).view(np.int32)
    exponent = np.int32(np.int32(bits - _ROOT_HALF_BITS) >> 23)
    mantissa = np.int32(bits - (exponent << 23)).view(F)
    u = (mantissa - ONE) / (mantissa + ONE)
    return F(exponent) * _LN2 + u * polynomial(u * u, _ATANH)


@inline
def sin(x: Any) -> Any:
    """For |x| up to a little over π/2."""
    return x * polynomial(x * x, _SINE)


@inline
def cos(x: Any) -> Any:
    """For |x| up to a little over π."""
    half = sin(x * HALF)
    return ONE - F(2) * half * half


@inline
def acos(x: Any) -> Any:
    """Of x held to [-1, 1]."""
    size = at_most(abs(x), ONE)
    angle = np.sqrt(ONE - size) * polynomial(size, _ACOS)
    return PI - angle if x < 0 else angle
