"""One small fit of each kind, all with the parameters a and b, on data drawn at `TRUTH`."""

import numpy as np

import batcore as bat

TRUTH = {"a": 20.0, "b": 30.0}
PRIORS = {"a": (5, 45), "b": (5, 55)}
EDGES = np.linspace(0, 1, 13)
X = (EDGES[1:] + EDGES[:-1]) / 2
ZEROS = np.zeros(12)


def line(x, a, b):
    return a + b * x


KINDS = {
    "graph": lambda f: bat.GraphFit(f, X, ZEROS, 2.0),
    "covariance": lambda f: bat.GraphFit(f, X, ZEROS, covariance=4 * 0.5 ** abs(12 * (X - X[:, None]))),
    "sigma function": lambda f: bat.GraphFit(f, X, ZEROS, lambda x, a: 0.1 * a),
    "sigma_x": lambda f: bat.GraphFit(f, X, ZEROS, 2.0, sigma_x=0.03, steps=8),
    "asymmetric": lambda f: bat.GraphFit(f, X, ZEROS, sigma_below=2.0, sigma_above=1.6 + X),
    "count": lambda f: bat.CountFit(f, X, ZEROS),
    "histogram": lambda f: bat.HistogramFit(lambda x, a, b: 12 * f(x, a, b), EDGES, ZEROS),
    "weighted count": lambda f: bat.CountFit(f, X, ZEROS + 1, variances=0.3 + X),
    "weighted histogram": lambda f: bat.HistogramFit(
        lambda x, a, b: 12 * f(x, a, b), EDGES, ZEROS + 1, variances=0.3 + X
    ),
    "efficiency": lambda f: bat.EfficiencyFit(lambda x, a, b: f(x, a, b) / 110, X, ZEROS, 100),
    "unbinned": lambda f: bat.UnbinnedFit(lambda x, a, b: f(x, a, b) + 5, np.linspace(0, 1, 500), (0, 1)),
    "extended": lambda f: bat.UnbinnedFit(lambda x, a, b: 12 * f(x, a, b), [], (0, 1), extended=True),
    "template": lambda f: bat.TemplateFit({"a": f(X, 1, 0), "b": f(X, 0, 1)}, ZEROS, edges=EDGES),
    "finite templates": lambda f: bat.TemplateFit(
        {"a": f(X, 3, 0), "b": f(X, 0, 6)},
        ZEROS + 1,
        variances=0.1 + 0.2 * X,
        template_variances={"a": ZEROS + 0.3, "b": 0.6 * X},
        edges=EDGES,
    ),
}


def build(kind, curve=line, seed=1):
    return KINDS[kind](curve).simulate(np.random.default_rng(seed), **TRUTH)
