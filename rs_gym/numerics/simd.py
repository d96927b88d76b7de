"""Branch-free exp, log and polynomials. Loops that call libm's do not vectorise; these do."""

import math
from collections.abc import Callable, Iterable
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from rs_gym.numerics.jit import Array, inline, reduction, single

TINY = 2.2250738585072014e-308  # the least normal float
_LN2_HIGH = 0.693147180369123816490  # ln 2 in two parts; the first times an exponent is exact
_LN2_LOW = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SQRT_HALF_BITS32 = np.float32(math.sqrt(0.5)).view(np.int32)


def _intrinsic(source: Any, target: Any, emit: Any, in_python: Any) -> Any:
    """Return a function of one number that `emit` writes straight into a kernel's machine code.

    It takes the Numba type `source` to `target`. With compiling turned off, `in_python` stands in.
    """
    if numba.config.DISABLE_JIT:
        return in_python
    return intrinsic(lambda typing, x: (target(source), emit))


def polynomial(coefficients: Iterable[float]) -> Callable[[float], float]:
    """Return c0 + c1 x + ... for use in kernels, unrolled by Estrin's scheme."""
    values = [float(c) for c in coefficients]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        double = ir.DoubleType()
        fma = builder.module.declare_intrinsic(
            "llvm.fmuladd", [double], ir.FunctionType(double, [double] * 3)
        )
        terms, power = [ir.Constant(double, c) for c in values], args[0]
        while len(terms) > 1:
            pairs = [terms[i : i + 2] for i in range(0, len(terms), 2)]
            terms = [builder.call(fma, [p[1], power, p[0]]) if p[1:] else p[0] for p in pairs]
            power = builder.fmul(power, power)
        return terms[0]

    in_python = np.polynomial.Polynomial(values)
    return cast(Any, _intrinsic(types.float64, types.float64, emit, in_python))


def _bitcast(source: Any, target: Any) -> Any:
    """Return a function that reads the bits of a `source` number as a `target` number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(target))

    return _intrinsic(
        source, target, emit, lambda x: np.array(x, source.name).view(target.name)[()]
    )


_bits = _bitcast(types.float64, types.int64)
_float = _bitcast(types.int64, types.float64)
_bits32 = _bitcast(types.float32, types.int32)
_float32 = _bitcast(types.int32, types.float32)
_exp_series = polynomial(1 / math.factorial(k) for k in range(14))
_atanh_series = polynomial(2 / (2 * k + 1) for k in range(11))


@inline
def rank(x: float) -> int:
    """Return an integer that sorts as x does. Maxima of integers vectorise, unlike floats'."""
    bits = _bits(x + 0.0)  # which makes -0 into 0
    return int(bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF))


@inline
def exp(x: float) -> float:
    """Return e^x for x below 709, or zero where the result would be subnormal."""
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    value = _exp_series(x - k * _LN2_HIGH - k * _LN2_LOW) * _float((_bits(shifted) + 1023) << 52)
    return 0.0 if x < -708.0 else value


@inline
def log(x: float) -> float:
    """Return ln x for x >= 0, with anything below TINY read as TINY."""
    x = TINY if x < TINY else x
    k = (_bits(x) - _SQRT_HALF_BITS) >> 52
    mantissa = _float(_bits(x) - (k << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    value = np.int32(k) * math.log(2) + s * _atanh_series(s * s)
    return value if x < math.inf else x


@single
def log32(x: Any) -> Any:
    """Return ln x for a positive float32 that is not subnormal, to about its precision."""
    k = np.int32(_bits32(x) - _SQRT_HALF_BITS32) >> 23
    mantissa = _float32(np.int32(_bits32(x) - (k << 23)))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    series = 2.0 + s * s * (2 / 3 + s * s * (2 / 5 + s * s * (2 / 7)))
    return np.float32(np.int32(k)) * 0.69314718 + s * series


@reduction
def dot(a: Array, b: Array) -> float:
    """Return the dot product of two vectors, summed in whichever order is fastest."""
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total
