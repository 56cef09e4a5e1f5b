"""What must not compile. The line marked `# cause` is the one that the error has to name."""

import inspect
import random
import re
import time

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from batcore.plugin import CompileError
from batcore_jax import compile_function

x = np.linspace(0.1, 5, 12)
masked = np.ma.masked_greater(x, 3)
memo = {}
history = [0.0]
accumulated = np.zeros(12)
whole = np.zeros(12)
half = whole[:6]
rng = np.random.default_rng(0)
stream = iter(range(100))
column = pd.Series(x)


def equation_with_an_event(a):
    found = integrate.solve_ivp(lambda t, y: -a * y, (0, 9), [2], events=lambda t, y: y[0] - 1)  # cause
    return found.t_events[0][0]


def integrand_with_a_memory(a):
    def integrand(t):
        history[0] += 1
        return a * t * history[0]

    return integrate.quad(integrand, 0, 1)[0]  # cause


def keeps_what_a_solver_passed(a):  # cause
    seen = []
    integrate.quad(lambda t: seen.append(t) or a * t, 0, 1)
    return seen[-1]


def unsupported_function(a):
    return special.hyp2f1(1, 2, 3, a)  # cause


def unsupported_distribution(a):
    return stats.levy_stable.logpdf(a, 1.5, 0)  # cause


def loop_that_fills_a_list(a):
    halves = [a]
    while halves[-1] > 1e-3:  # cause
        halves.append(halves[-1] / 2)
    return sum(halves)


def count_from_a_parameter(a):
    return sum(x[k] for k in range(int(a)))  # cause


def slice_from_a_parameter(a):
    return x[: int(a)].sum()  # cause


def sorted_selection(a):
    return np.sort(x[x > a])[0]  # cause


def dict_memo(a):
    if a not in memo:  # cause
        memo[a] = a**2
    return memo[a]


def remembers_the_last_call(a):
    step = a - history[-1]  # cause
    history.append(a)
    return step


def accumulates_in_a_buffer(a):
    accumulated[:] += a  # cause
    return accumulated.sum()


def global_generator(a):
    return a + rng.normal()  # cause


def unseeded_generator(a):
    return a + np.random.default_rng().normal()  # cause


def standard_random(a):
    return a + random.random()  # cause


def scipy_random(a):
    return a + stats.norm.rvs()  # cause


def clock(a):
    return a + time.time()  # cause


def shared_iterator(a):
    for value in stream:  # cause
        return a * value


def hides_a_refusal(a):
    try:
        return special.hyp2f1(1, 2, 3, a)  # cause
    except:  # noqa: E722
        return -np.inf


def hides_a_type_error(a):
    try:
        return float(f"{a:.3f}")  # cause
    except ValueError:
        return -np.inf


def raising_error_state(a):
    with np.errstate(all="raise"):  # cause
        return np.log(a)


def masked_array(a):
    return np.sum(a * masked)  # cause


def misaligned_columns(a):
    return (a * column - column[::-1]).sum()  # cause


def always_raises(a):
    raise RuntimeError("not written yet")  # cause


def endless_recursion(a):
    return a if a < 1 else endless_recursion(a - 1)  # cause


def returns_an_array(a):  # cause
    return a * x


def counts_its_calls(a):  # cause
    history[0] += 1
    return a * history[0]


def writes_through_an_alias(a):  # cause
    half[:] = a
    return whole.sum()


MARKED = [f for f in list(globals().values()) if inspect.isfunction(f) and f.__module__ == __name__]


@pytest.mark.parametrize("function", MARKED)
def test_falls_back_and_names_the_line(function):
    lines, first = inspect.getsourcelines(function)
    offset, text = next((k, line.strip()) for k, line in enumerate(lines) if "# cause" in line)
    with pytest.raises(CompileError, match=re.escape(f"test_fallback.py, line {first + offset}: {text}")):
        compile_function(function, {"a": ()}, {})
    assert (memo, history, accumulated.any(), whole.any()) == ({}, [0.0], False, False)
