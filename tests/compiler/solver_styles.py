"""Likelihoods that hold a solver, written in the ways that users write them. `a` and `b` lie between 0.5 and 1.5."""

import math

import numpy as np
import scipy
import scipy.integrate as si
from scipy import optimize, special, stats
from scipy.integrate import odeint, quad, solve_ivp
from scipy.interpolate import interp1d
from scipy.optimize import brentq, fsolve, newton, root_scalar

T = np.linspace(0, 5, 11)
Z = np.linspace(0.05, 2, 40)
M = np.linspace(0.1, 6, 30)
FORCING = interp1d(np.linspace(-1, 7, 9), np.cos(np.arange(9)), kind="cubic")


def predator_and_prey(state, t, a, b):
    prey, predators = state
    return [a * prey - prey * predators, prey * predators - b * predators]


def chain(t, n, slow, fast):
    change = np.zeros(3)
    change[0] = -slow * n[0]
    change[1] = slow * n[0] - fast * n[1]
    change[2] = fast * n[1] - 0.3 * n[2]
    return change


def ode_odeint(a, b):
    return np.sum(np.log(odeint(predator_and_prey, [2 * b, 1], T, args=(a, b))) * [1, 2])


def ode_odeint_of_one_number(a, b):
    return si.odeint(lambda t, y: -a * y**2 + math.sin(t), b, T, tfirst=True)[:, 0].sum()


def ode_odeint_of_stiff_equations(a, b):
    return np.log(odeint(chain, [1, 0, 0], T, (a, 1e6 * b), tfirst=True)[1:]).sum()


def ode_radau(a, b):
    found = solve_ivp(chain, (0, 5), [1000, 0, 0], method="Radau", t_eval=T[1:], args=(a, 1e5 * b))
    if not found.success:
        return -np.inf
    return np.log(found.y).sum()


def ode_robertson(a, b):
    def rates(t, y):
        first, second, third = 0.04 * a * y[0], 1e4 * y[1] * y[2], 3e7 * b * y[1] ** 2
        return np.array([second - first, first - second - third, third])

    times = np.geomspace(1e-3, 1e5, 9)
    return np.log(scipy.integrate.solve_ivp(rates, [0, 1e5], [1, 0, 0], "BDF", times, atol=1e-12).y[:2]).sum()


def ode_dense_output(a, b):
    found = solve_ivp(lambda t, y: [y[1], -a * np.sin(y[0])], (0, 6), [b, 0], dense_output=True)
    return found.sol(T[::-1] + a / 2)[0] @ T + found.sol(b)[1]


def ode_last_state_backwards(a, b):
    found = solve_ivp(lambda t, y: -a * y + FORCING(t), (3 * b, 0), [1.0, b], method="DOP853")
    return found.y[0, -1] + found.y[1][-1] * found.y[:, -1].sum() + found.t[-1]


def ode_with_a_branch(a, b):
    def rate(t, y):
        if y[0] > 1.2:
            return -a * (y - 1.2) + b * np.exp(-t)
        return b * np.exp(-t)

    return solve_ivp(rate, (0, 5), [1.0], t_eval=T, max_step=0.5)["y"].sum()


def ode_for_each_subject(a, b):
    return sum(odeint(lambda c, t: -a * c / (b + c), [dose], T)[4, 0] for dose in (1.0, 2.0, 5.0, 7.0))


class Epidemic:
    def __init__(self, beta, gamma):
        self.beta, self.gamma, self.size = beta, gamma, 1e7

    def rate(self, t, y):
        new = self.beta * y[0] * y[1] / self.size
        return -new, new - self.gamma * y[1]


def ode_of_an_object(a, b):
    found = solve_ivp(Epidemic(4 * a, b).rate, (0, 5), (1e7, 10), t_eval=T)
    return np.log(found.y[1]) @ found.t if found.status == 0 else -1e30


def quad_distances(a, b):
    def inverse_rate(z, matter):
        return 1 / math.sqrt(matter * (1 + z) ** 3 + (1 - matter) * (1 + z) ** (3 * (1 - b)))

    return np.log([(1 + z) * quad(inverse_rate, 0, z, args=(a / 3,))[0] for z in Z]).sum()


def quad_vectorized(a, b):
    return np.vectorize(lambda z: quad(lambda x: np.exp(-a * x * x), -b, z)[0])(Z).sum()


def quad_to_infinity(a, b):
    value, _ = si.quad(lambda x: x ** (a - 1) * np.exp(-b * x), 0, np.inf)
    return value + quad(stats.norm(a, b).pdf, -np.inf, b)[0]


def quad_of_small_numbers(a, b):
    return np.log(quad(lambda x: 1e-30 / ((x - a) ** 2 + 1e-4 * b), 0, 3)[0])


def quad_with_points(a, b):
    return quad(lambda x: x**b if x < a else 2 * a**b - x, 3, 0, points=[a])[0]


def quad_within_quad(a, b):
    return quad(lambda x: quad(lambda y: np.cos(a * x * y), 0, b * x)[0], 0, 1)[0]


def quad_of_data_alone(a, b):
    return a * quad(lambda x: special.hyp2f1(1, 2, 3, x), 0, 0.5, weight="cos", wvar=2)[0] + b


def root_brentq(a, b):
    return sum(brentq(lambda e, m: e - a / 2 * math.sin(e) - m * b, 0, 10, args=(m,)) for m in M)


def root_brentq_among_many(a, b):
    return optimize.brentq(lambda x: np.sin(9 * a * x) + b * (x - 3) / 9, -20, 21)


def root_by_other_brackets(a, b):
    finders = optimize.brenth, optimize.ridder, optimize.bisect
    return sum(find(lambda x: np.tanh(x - a) - b / 2, -1, 9, xtol=1e-3) for find in finders)


def root_brentq_that_may_fail(a, b):
    try:
        return brentq(lambda x: x**3 - a * b, 0, 1.05)
    except ValueError:
        return -5.0


def root_newton_of_an_array(a, b):
    return newton(lambda e: e - a / 2 * np.sin(e) - b * M, b * M, lambda e: 1 - a / 2 * np.cos(e)) @ M


def root_secant(a, b):
    return newton(lambda x: np.cos(a * x) - b * x / 9, 0.3) + newton(lambda e: e**3 - a * M, M).sum()


def root_halley(a, b):
    return newton(lambda x, c: x**3 - c, b, lambda x, c: 3 * x**2, (a,), fprime2=lambda x, c: 6 * x)


def root_scalar_in_three_ways(a, b):
    first = root_scalar(lambda x: np.exp(x) - a - 1, bracket=[0, 2], method="toms748")
    second = root_scalar(lambda x: (x * x - b, 2 * x), x0=1, fprime=True)
    third = root_scalar(lambda x: x * np.exp(x) - a * b, x0=0.5)
    return first.root + second.root * third.root if second.converged else -np.inf


def root_fsolve(a, b):
    def equations(unknown):
        x, y = unknown
        return [x * x + y * y - 4 * a, np.exp(x) + b * y - 1]

    x, y = fsolve(equations, (1, -1))
    return x + 2 * y + fsolve(lambda v: np.arctan(v - a) - b / 3, 4.0)[0]


def root_with_its_flag(a, b):
    x, _, flag, _ = fsolve(lambda v: v**3 + v - a, [1.0], full_output=True)
    found = optimize.root(lambda v: [v[0] + v[1] - b, v[0] ** 3 - v[1]], [1, 1])
    return x[0] * found.x[1] if flag == 1 and found.success else -np.inf


def root_of_an_integral(a, b):
    return brentq(lambda top: quad(lambda x: np.exp(-a * x) + b, 0, top)[0] - 1, 0, 5)


def root_by_shooting(a, b):
    def miss(speed):
        return solve_ivp(lambda t, y: [y[1], -a * y[0] ** 3], (0, 1), [0, speed]).y[0, -1] - b / 3

    return brentq(miss, 0, 1)


def loop_of_arrays(a, b):
    anomaly, step = b * M, 1.0
    while np.max(np.abs(step)) > 1e-10:
        step = (anomaly - a / 2 * np.sin(anomaly) - b * M) / (1 - a / 2 * np.cos(anomaly))
        anomaly -= step
    return anomaly @ M


def kepler(mean, e):
    anomaly = mean
    while abs(anomaly - e * math.sin(anomaly) - mean) > 1e-10:
        anomaly = anomaly - (anomaly - e * math.sin(anomaly) - mean) / (1 - e * math.cos(anomaly))
    return anomaly


def loop_for_each_datum(a, b):
    return sum(kepler(b * m, a / 2) for m in M)


def attempts(mean, e):
    old = mean
    for _ in range(100):
        new = mean + e * np.sin(old)
        if abs(new - old) < 1e-11:
            return new
        old = new
    raise RuntimeError("no convergence")


def loop_that_returns(a, b):
    return np.sum([attempts(b * m, a / 3) for m in M])


def loop_that_breaks(a, b):
    x = np.ones(30)
    for count in range(1, 60):
        previous, turns = x.copy(), count
        x[:] = (x + a * M / x) / 2
        if np.allclose(x, previous, rtol=1e-12, atol=0):
            break
    else:
        return -np.inf
    return b * x.sum() + (turns > 70)


def loop_with_a_mask(a, b):
    anomaly, is_open = b * M, np.ones(len(M), bool)
    while is_open.any():
        step = (anomaly - a / 2 * np.sin(anomaly) - b * M) / (1 - a / 2 * np.cos(anomaly))
        anomaly[is_open] -= step[is_open]
        is_open = np.abs(step) > 1e-12
    return anomaly.sum()


def loop_of_a_series(a, b):
    total, term, n = 0, 1, 0
    while True:
        total += term
        n += 1
        term = term * a * b / n
        if n > 200:
            raise ArithmeticError
        if term < 1e-14:
            return total


def loop_within_an_integral(a, b):
    return quad(lambda m: np.cos(kepler(m, a / 2)), 0, b)[0]


STYLES = {
    name: f for name, f in dict(globals()).items() if name.startswith(("ode_", "quad_", "root_", "loop_"))
}
del STYLES["root_scalar"]
