"""The table of examples/paper.py, on the paper's own data."""

import runpy

import pytest

import batcore as bat
from reference import PROJECT, RANGES, shared_file


@pytest.fixture(scope="module")
def paper():
    return runpy.run_path(str(PROJECT / "examples" / "paper.py"))


def test_model_one_has_the_papers_limit_and_p_value(paper):
    models = paper["make_models"](paper["read_data"](shared_file("spectrum.txt")))
    for name, model in models.items():
        assert {parameter: (p.lower, p.upper) for parameter, p in model.priors.items()} == RANGES[name]
    table = paper["paper_table"]({"I": paper["analyse"](models["I"], "metropolis", seed=1)})
    *_, sign, limit, _, p_value = table.splitlines()[3].split()
    assert (sign, p_value) == ("<", "0.138") and float(limit) == pytest.approx(1.67, abs=0.04)


def test_counts_are_not_taken_for_a_graph(paper):
    with pytest.raises(bat.DataError, match="--poisson"):
        paper["read_data"](shared_file("counts.txt"))


@pytest.mark.parametrize("poisson", [False, True])
def test_the_demos_data_are_typical_of_the_true_model(paper, poisson):
    model = paper["make_models"](paper["draw_data"](poisson))["IV"]
    assert 0.25 < bat.p_value(model, seed=1).value < 0.75
