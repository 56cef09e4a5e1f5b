"""Convolutions and recursive filters, of NumPy and of `scipy.signal`."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.signal
import numpy as np

from batcore_jax.rules import rule
from batcore_jax.rules.arithmetic import in_jax
from batcore_jax.rules.creation import asarray, inexact
from batcore_jax.values import is_traced


def _direct(first: Any, second: Any, mode: str, same: tuple[slice, ...]) -> Any:
    """The convolution by direct sums. `same` is the part of the full result that the mode of that name keeps."""
    dtype = np.result_type(first.dtype, second.dtype)
    longer, shorter = sorted((first, second), key=lambda array: -array.size)
    # Over a batch of points, XLA's convolution of two traced arrays lets one point's NaN reach the others.
    method = _by_taps if is_traced(first) and is_traced(second) else _by_xla
    full = in_jax(method, *(x.astype(np.result_type(dtype, float)) for x in (longer, shorter))).astype(dtype)
    valid = tuple(slice(min(sizes) - 1, max(sizes)) for sizes in zip(first.shape, second.shape, strict=True))
    return full[{"full": ..., "same": same, "valid": valid}[mode]]


def _by_xla(signal: Any, kernel: Any) -> Any:
    padding, strides = [(n - 1, n - 1) for n in kernel.shape], (1,) * kernel.ndim
    return jax.lax.conv_general_dilated(signal[None, None], jnp.flip(kernel)[None, None], strides, padding)[
        0, 0
    ]


def _by_taps(signal: Any, kernel: Any) -> Any:
    padded = jnp.pad(signal, [(n - 1, n - 1) for n in kernel.shape])
    shape = tuple(np.add(signal.shape, kernel.shape) - 1)

    def add(total: Any, tap: Any) -> tuple[Any, None]:
        start, weight = tap
        return total + weight * jax.lax.dynamic_slice(padded, start, shape), None

    taps = np.array(list(np.ndindex(kernel.shape))), jnp.flip(kernel).ravel()
    return jax.lax.scan(add, jnp.zeros(shape, jnp.result_type(signal, kernel)), taps)[0]


@rule("numpy", "convolve")
def convolve(a: Any, v: Any, mode: str = "full") -> Any:
    a, v = np.atleast_1d(asarray(a), asarray(v))
    start = (min(len(a), len(v)) - 1) // 2
    return _direct(a, v, mode, (slice(start, start + max(len(a), len(v))),))


@rule("numpy", "correlate")
def correlate(a: Any, v: Any, mode: str = "valid") -> Any:
    a, v = asarray(a), asarray(v)
    start = (len(v) - 1) // 2 if len(a) >= len(v) else len(a) // 2
    return _direct(a, np.conj(v[::-1]), mode, (slice(start, start + max(len(a), len(v))),))


@rule("scipy.signal", "fftconvolve", "oaconvolve")
def fftconvolve(in1: Any, in2: Any, mode: str = "full") -> Any:
    return in_jax(jax.scipy.signal.fftconvolve, inexact(in1), inexact(in2), mode)


@rule("scipy.signal", "convolve")
def scipy_convolve(in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Any:
    """Sums directly wherever SciPy does: an FFT would bury the far tails of a line shape in its rounding."""
    from scipy import signal

    in1, in2 = asarray(in1), asarray(in2)
    if method == "auto":
        method = signal.choose_conv_method(np.ones(in1.shape, in1.dtype), np.ones(in2.shape, in2.dtype), mode)
    if method == "fft":
        return fftconvolve(in1, in2, mode)
    same = tuple(slice((m - 1) // 2, (m - 1) // 2 + n) for n, m in zip(in1.shape, in2.shape, strict=True))
    return _direct(in1, in2, mode, same)


@rule("scipy.signal", "convolve2d")
def convolve2d(in1: Any, in2: Any, mode: str = "full") -> Any:
    return scipy_convolve(in1, in2, mode, "direct")


@rule("scipy.signal", "lfilter")
def lfilter(b: Any, a: Any, x: Any) -> Any:
    b, a, x = (np.atleast_1d(inexact(item)) for item in (b, a, x))
    return in_jax(_fed_back, a, convolve(x, b)[: len(x)])


def _fed_back(a: Any, driven: Any) -> Any:
    def step(past: Any, force: Any) -> tuple[Any, Any]:
        y = (force - a[1:] @ past) / a[0]
        return jnp.append(y, past)[:-1], y

    return jax.lax.scan(step, jnp.zeros(len(a) - 1, jnp.result_type(a, driven)), driven)[1]
