"""exp, expm1, log and log1p as plain arithmetic, good to about a unit in the last place.

A system's library has no portable vector form, and its scalar one would give a lone series other bits than a
lane.
"""

import math
import struct
from collections.abc import Sequence

from kalman.engine.code import Code, Value

# log 2 in two parts. The first ends in zeros, so its product with an exponent is exact.
_LOG2_HIGH = float.fromhex("0x1.62e42feep-1")
_LOG2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
# Adding this rounds to a whole number, which then stands in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_FRACTION_BITS = 52
_SMALLEST_NORMAL = 2.0**-1022


def _bits(number: float) -> int:
    return struct.unpack("q", struct.pack("d", number))[0]


def _polynomial(out: Code, x: str, coefficients: Sequence[Value]) -> Value:
    """Estrin's scheme, whose chain of dependent operations is shorter than Horner's."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [out.fma(terms[k + 1], x, terms[k]) for k in range(0, len(terms) - 1, 2)]
        terms = [*pairs, *terms[2 * len(pairs) :]]
        x = out.mul(x, x) if len(terms) > 1 else x
    return terms[0]


def _reduced(out: Code, x: str) -> tuple[str, str, str]:
    """(p, a, b) with exp x = (1 + p) a b. Two powers of 2 reach the subnormal numbers and infinity."""
    x = out.select(out.compare("olt", x, -750.0), -750.0, x)
    x = out.select(out.compare("ogt", x, 750.0), 750.0, x)
    rounded = out.fma(x, 1 / math.log(2), _ROUNDER)
    k = out.sub(rounded, _ROUNDER)
    r = out.fma(k, -_LOG2_LOW, out.fma(k, -_LOG2_HIGH, x))
    p = out.fma(out.mul(r, r), _polynomial(out, r, [1 / math.factorial(j) for j in range(2, 14)]), r)
    biased = out.on_bits("sub", out.bits(rounded), _bits(_ROUNDER) - 2 * 1023)
    half = out.on_bits("lshr", biased, 1)
    a, b = (out.on_bits("shl", part, _FRACTION_BITS) for part in (half, out.on_bits("sub", biased, half)))
    return p, out.from_bits(a), out.from_bits(b)


def exp(out: Code, x: str) -> str:
    p, a, b = _reduced(out, x)
    return out.mul(out.fma(p, a, a), b)


def expm1(out: Code, x: str) -> str:
    p, a, b = _reduced(out, x)
    scale = out.mul(a, b)
    large = out.mul(out.fma(p, a, a), b)
    return out.select(out.compare("ogt", x, 700.0), large, out.fma(p, scale, out.sub(scale, 1.0)))


def _logarithm(out: Code, x: str, correction: Value) -> str:
    """log x + correction. With x = 2ᵏ (1 + f) and s = f / (2 + f), log(1 + f) = 2 artanh s."""
    tiny = out.compare("olt", x, _SMALLEST_NORMAL)
    bits = out.bits(out.select(tiny, out.mul(x, 2.0**54), x))
    # The shift puts 1 + f between √½ and √2.
    biased = out.on_bits("lshr", out.on_bits("add", bits, _bits(1.0) - _bits(0.5**0.5)), _FRACTION_BITS)
    fraction = out.on_bits("sub", bits, out.on_bits("shl", biased, _FRACTION_BITS))
    f = out.sub(out.from_bits(out.on_bits("add", fraction, _bits(1.0))), 1.0)
    bias = out.select(tiny, _ROUNDER + 1023 + 54, _ROUNDER + 1023)
    k = out.sub(out.from_bits(out.on_bits("add", biased, _bits(_ROUNDER))), bias)
    s = out.div(f, out.add(f, 2.0))
    z, half_square = out.mul(s, s), out.mul(out.mul(f, 0.5), f)
    series = out.fma(z, _polynomial(out, z, [2 / j for j in range(3, 23, 2)]), half_square)
    small = out.sub(out.fma(s, series, out.fma(k, _LOG2_LOW, correction)), half_square)
    result = out.fma(k, _LOG2_HIGH, out.add(f, small))
    outside = out.select(out.compare("oeq", x, 0.0), -math.inf, math.nan)
    return out.select(
        out.compare("ogt", x, 0.0), out.select(out.compare("olt", x, math.inf), result, x), outside
    )


def log(out: Code, x: str) -> str:
    return _logarithm(out, x, 0.0)


def log1p(out: Code, x: str) -> str:
    total = out.add(x, 1.0)
    return _logarithm(out, total, out.div(out.sub(x, out.sub(total, 1.0)), total))


FUNCTIONS = {"exp": exp, "expm1": expm1, "log": log, "log1p": log1p}
