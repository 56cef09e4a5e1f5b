"""Answers, warnings and the command on streams that lack most characters."""

import io
import sys
import warnings
from contextlib import redirect_stdout

import numpy as np
import pytest
from click.testing import CliRunner

import batcore as bat
from batcore.cli import main
from batcore.errors import warn


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    fit = bat.GraphFit(lambda x, σ, k: σ + k * x, [0, 1, 2, 3], [0.0, 2.0, 1.0, 3.0], sigma=1)
    model = bat.Model(fit, {"σ": (-5, 5), "k": (0, 5)}, name="Модель", compile=False)
    result = bat.sample(model, "mixture", draws=1000, seed=1)
    p_value, summary = bat.p_value(model, mode=result, seed=1), result.summary()
    path = tmp_path_factory.mktemp("table") / "data.csv"
    path.write_text("Δt,χ²\n" + "1.5,2\n" * 20, encoding="utf-8")
    return [
        *(
            result,
            summary,
            result["σ"],
            result["σ"].central_interval(0.68),
            result.joint("σ", "k"),
            result.band([0.0]),
        ),
        *(p_value, result.evidence, bat.compare({"α": result, "β": result}), bat.backends()),
        *(
            bat.cross_validate({"α": result, "β": result}),
            model,
            bat.Normal(np.arange(9), 1),
            bat.read_table(path),
        ),
    ]


def printed(answer, encoding):
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding=encoding)) as stream:
        print(answer, f"{answer}", [answer], flush=True)
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437"])
def test_every_answer_prints(answers, encoding):
    texts = [printed(answer, encoding) for answer in answers]
    assert ("σ" if encoding == "cp437" else "sigma") in texts[1]
    assert ("+/-" if encoding == "ascii" else "±") in texts[1]
    assert "Deltat" in texts[-1]


def test_utf8_keeps_every_character(answers):
    assert printed(answers[1], "utf-8").startswith(str.__str__(answers[1]))
    assert "σ" in printed(answers[0], "utf-8")


def test_a_warning_suits_standard_error(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn("χ² is −1 ± 2…")
    assert str(caught[0].message) == "chi^2 is -1 +/- 2..."


@pytest.mark.parametrize("command", main.commands)
def test_help_is_ascii(command):
    assert CliRunner().invoke(main, [command, "--help"]).output.isascii()
