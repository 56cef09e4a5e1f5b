import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import batcore as bat
from batcore.cli.formula import parse_formula
from batcore.cli.priors import parse_priors


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-0.1:1e-1", bat.Uniform(-0.1, 0.1)),
        ("−pi : 2*pi", bat.Uniform(-np.pi, 2 * np.pi)),
        ("1.5", 1.5),
        ("normal(0.7,0.3)", bat.Normal(0.7, 0.3)),
        ("Normal(0.7, std=0.3, lower=0, upper=inf)", bat.Normal(0.7, 0.3, lower=0)),
        ("log_uniform(1e-3,1)", bat.LogUniform(1e-3, 1)),
        ("flat", bat.Flat()),
        ("flat(lower=0)", bat.Flat(lower=0)),
        ("student_t(4, 0, max(1,2))", bat.StudentT(4, 0, 2)),
        ("integer(-1,2^3)", bat.Integer(-1, 8)),
        ("periodic(-pi,pi)", bat.Periodic(-np.pi, np.pi)),
        ("periodic(0,360, normal(10,std=30))", bat.Periodic(0, 360, bat.Normal(10, 30))),
    ],
)
def test_forms(text, expected):
    assert repr(parse_priors([f"σ={text}"], ["σ"])["σ"]) == repr(expected)


def test_an_argument_may_name_a_parameter_that_the_formula_lacks():
    parsed = parse_priors(["a=normal(b, τ, lower=b)", "b=0:top", "τ=0:1", "top=3"], ["a"])
    assert repr(parsed["a"]) == repr(bat.Normal("b", "τ", lower="b"))
    assert repr(parsed["b"]) == repr(bat.Uniform(0, "top"))


def test_a_whole_number_does_not_overflow_in_a_formula():
    assert parse_formula("n^20 + n^k")(0.0, n=np.int64(100), k=np.int64(-1)) == pytest.approx(1e40)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["a=5:0"], "'a'.*no valid range"),
        (["a=0,5"], "not a number.*range such as 0:5"),
        (["a=0:x"], "'x' is not a number"),
        (["a=1/0"], "not a number"),
        (["a=inf"], "not a number"),
        (["a=normal(1)"], r"normal\(mean, std, lower=…, upper=…\)"),
        (["a=norml(1,2)"], "Did you mean 'normal'"),
        (["a"], "NAME=VALUE"),
        (["a=1", "a=2"], "twice"),
        (["A=1"], "no prior for 'a'.*a prior for 'A'"),
        (["a=normal(0,tau)"], "'tau' is not a number.*--prior tau=0:10"),
        (["a=normal(0,2*s)", "s=0:1"], "no arithmetic"),
        (["a=b", "b=0:1"], "write b for both"),
        (["a=integer(0,n)", "n=integer(1,5)"], "ends of integer.* must be numbers"),
        (["a=integer(0,2.5)"], "two whole numbers"),
        (["a=periodic(0,inf)"], "two finite numbers"),
        (["a=periodic(0,1,2)"], "is a shape such as"),
        (["a=" + "periodic(0,1," * 500 + ")" * 500], "is a shape such as"),
        (["a=studentt(0,1)"], r"studentt\(degrees, center, scale, "),
    ],
)
def test_refusal(texts, message):
    with pytest.raises(bat.InputError, match=message):
        parse_priors(texts, ["a"])


PIECES = ["normal(", "gamma(", "periodic(", "integer(", "lower=", "inf", "1e308", *"01-:,)=xa"]


@given(st.lists(st.sampled_from(PIECES), max_size=8))
def test_any_text_gives_a_prior_or_a_bat_error(pieces):
    try:
        prior = parse_priors(["a=" + "".join(pieces)], ["a"])["a"]
    except bat.BatError:
        return
    assert isinstance(prior, bat.Prior) or np.isfinite(prior)
