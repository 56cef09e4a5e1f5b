import cloudpickle
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import batcore as bat
from batcore.cli.formula import parse_formula
from batcore.model.arguments import arguments_of

X = np.array([0.25, 0.5, 2.0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*x^2", 1 + 2 * X**2),
        ("-x^2", -(X**2)),
        ("2^-x", 2**-X),
        ("2^3^2", 512 + 0 * X),
        ("x**2 - x² + x³", X**3),
        ("8/4/2 - 1 - 1 + x", X - 1),
        ("2 × x − 1e−1", 2 * X - 0.1),
        ("10^30 * x", 1e30 * X),
        ("(x - 1)^2 * .5", (X - 1) ** 2 / 2),
        ("gauss(x, 1, 0.5)", stats.norm.pdf(X, 1, 0.5)),
        ("lorentz(x, 1, 3)", stats.cauchy.pdf(X, 1, 1.5)),
        ("sigmoid(1000*(x - 0.5))", special.expit(1000 * (X - 0.5))),
        ("erf(x) + erfc(x) + step(x - 0.5)", [1, 2, 2]),
        ("max(x, 1) * sin(pi/2) + log(exp(x))", np.maximum(X, 1) + X),
    ],
)
def test_value(text, expected):
    np.testing.assert_allclose(parse_formula(text)(X), expected, rtol=1e-12)


def test_any_name_is_a_parameter_and_survives_pickling():
    formula = cloudpickle.loads(cloudpickle.dumps(parse_formula("lambda*x + σ + self + exp + lambda")))
    assert arguments_of(formula, skip=1).required == ("lambda", "σ", "self", "exp")
    np.testing.assert_allclose(formula(X, **{"lambda": 2, "σ": 3, "self": 4, "exp": 5}), 2 * X + 14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "formula ends"),
        ("A + 2x", r"character 6.*needs '\*'"),
        ("np.exp(x)", "without a prefix"),
        ("gaus(x, 1, 2)", "Did you mean 'gauss'"),
        ("gauss(x, 1)", r"gauss\(x, mu, sigma\) was given 2"),
        ("(A + x", r"expected '\)'"),
        ("y = A*x", "right-hand side"),
        ("1e999", "too large"),
        ("__import__('os').getcwd()", "no function '__import__'"),
        ("(" * 51 + "x" + ")" * 51, "nested more than 50"),
        ("-" * 5000 + "x", "nested more than 50"),
        ("x^" * 2000 + "x", "nested more than 50"),
        ("x+" * 5000 + "x", "limit is 10,000"),
    ],
    ids=lambda value: value[:20],
)
def test_refusal(text, message):
    with pytest.raises(bat.ModelError, match=message):
        parse_formula(text)


def test_formulas_at_the_limits_work():
    np.testing.assert_allclose(parse_formula("x+" * 4999 + "x")(X), 5000 * X)
    np.testing.assert_allclose(parse_formula("abs(" * 50 + "x" + ")" * 50)(X), X)


PIECES = ["x", "A", "σ", "0", "2", "1e308", ".5", *"+-*/^(),. ²", "**", "gauss(", "exp(", "pow(", "max("]


@settings(max_examples=400)
@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(PIECES), max_size=12).map("".join)))
def test_any_text_gives_a_value_or_a_clear_error(text):
    try:
        formula = parse_formula(text)
    except bat.BatError as error:
        assert "at character" in str(error)
        return
    with np.errstate(all="ignore"):
        assert formula(X, **dict.fromkeys(formula._arguments.required, -1.5)).shape == X.shape


# Text without brackets to guide it, beside the value that the rules of precedence give it.
ATOMS = st.sampled_from([("x", X), ("2", 2.0), ("0.5", 0.5), ("(x + 1)", X + 1)])
POWERS = ATOMS | st.builds(lambda a, b: (f"-{a[0]}^{b[0]}", -(a[1] ** b[1])), ATOMS, ATOMS)
PRODUCTS = POWERS | st.builds(lambda a, b, c: (f"{a[0]}/{b[0]}*{c[0]}", a[1] / b[1] * c[1]), *[POWERS] * 3)


@given(PRODUCTS, PRODUCTS, PRODUCTS)
def test_precedence(a, b, c):
    value = parse_formula(f"{a[0]} - {b[0]} + {c[0]}")(X)
    np.testing.assert_allclose(value, a[1] - b[1] + c[1] + 0 * X, atol=1e-12)
