"""Elementary functions as polynomials, which XLA vectorises.

On a CPU, XLA calls the C library once per element for a float64 logarithm, sine or log-gamma, and
a sweep is mostly such calls. ``python -m benchmarks.profile`` times each against JAX's own. A
GPU keeps its own logarithms.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from operator import mul

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfts.compiling.platform import on_gpu

_LARGE = 100  # for fewer elements, a polynomial costs more compiling than it saves
_MANTISSA_BITS = 52
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD  # the float64 nearest to √½
# Stirling's series is good to 1e-10 from here up; smaller arguments climb by Γ(x + 1) = x Γ(x).
_STIRLING_FROM = 6
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680)


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Σ coefficients[i] x^i."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def _log_fraction(degree: int) -> tuple[list[float], list[float]]:
    """The numerator and the denominator of the diagonal Padé approximant of log(1 + x)."""
    powers = range(degree + 1)
    below = [math.comb(degree, j) * math.comb(2 * degree - j, degree) for j in powers]
    above = [
        sum(Fraction(below[j - i], i * (-1) ** (i + 1)) for i in range(1, j + 1)) for j in powers
    ]
    return [float(each / below[0]) for each in above], [each / below[0] for each in below]


_LOG_FRACTION = _log_fraction(8)


def _worth_inlining(x: Array) -> bool:
    return x.dtype == jnp.float64 and x.size >= _LARGE


def log(x: Array) -> Array:
    return jnp.log(x) if on_gpu() else _log(x)


@jax.custom_jvp
@jax.jit
def _log(x: Array) -> Array:
    """log x to rounding error: x = 2^e y with y in [√½, √2), and a Padé fraction gives log y.

    The division comes last, since XLA repeats cheaper operations in each use of their result.
    """
    if not _worth_inlining(x):
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    y = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    above, below = (polynomial(y - 1, coefficients) for coefficients in _LOG_FRACTION)
    value = exponent.astype(x.dtype) * math.log(2) * below + above
    special = lax.select(x == 0, jnp.full_like(x, -jnp.inf), jnp.where(x < 0, jnp.nan, x))
    return lax.select((x > 0) & (x < jnp.inf), value, special) / below


_log.defjvps(lambda tangent, _, x: tangent / x)  # bits have no derivative


def log1p(x: Array) -> Array:
    """log(1 + x). In float64 its error is absolute, 1e-16, which sums of logarithms can bear."""
    if on_gpu():
        return jnp.log1p(x)
    if x.dtype == jnp.float32 and x.size >= _LARGE:  # XLA vectorises its log, but not its log1p
        ratio = x / (2 + x)
        series = ratio * polynomial(ratio * ratio, [2 / odd for odd in range(1, 13, 2)])
        return jnp.where(jnp.abs(x) < 0.4, series, jnp.log(1 + x))
    return log(1 + x) if _worth_inlining(x) else jnp.log1p(x)


def rsqrt(x: Array) -> Array:
    """1/√x. On a CPU without AVX-512, XLA's own takes three times as long in float64."""
    return lax.rsqrt(x) if on_gpu() else jnp.sqrt(1 / x)


def cos_sin(angle: Array) -> tuple[Array, Array]:
    """The cosine and sine of an angle in [-π/2, π/2], by their Taylor series."""
    cos = polynomial(angle * angle, [(-1) ** i / math.factorial(2 * i) for i in range(10)])
    sin = polynomial(angle * angle, [(-1) ** i / math.factorial(2 * i + 1) for i in range(10)])
    return cos, angle * sin


def _stirling_correction(x: Array) -> Array:
    """log Γ(x) - [(y - ½) log y - y + ½ log 2π - 6 log y] at y = x + 6, for any x > 0."""
    inverse = 1 / (x + _STIRLING_FROM)
    climb = reduce(mul, ((x + step) * inverse for step in range(_STIRLING_FROM)))
    return inverse * polynomial(inverse * inverse, _STIRLING_SERIES) - log(climb)


def log_gamma(x: Array) -> Array:
    """log Γ(x) for x > 0."""
    return _log_gamma(x) if on_gpu() else _cached_log_gamma(x)


def _log_gamma(x: Array) -> Array:
    y = x + _STIRLING_FROM
    return (x - 0.5) * log(y) - y + math.log(2 * math.pi) / 2 + _stirling_correction(x)


_cached_log_gamma = jax.jit(_log_gamma)  # its cache would not tell the platforms apart


def log_rising(start: Array, count: Array) -> Array:
    """log Γ(start + count) - log Γ(start), less a term in the count alone.

    What is left is about the smaller argument times a logarithm, so it keeps its digits. No large
    term depends on one argument alone, whose rounding would add up over cells that share it.
    """
    main = (start - 0.5) * log1p(count / (start + _STIRLING_FROM))
    main += count * log1p(start / (count + _STIRLING_FROM))
    return main + _stirling_correction(start + count) - _stirling_correction(start)
