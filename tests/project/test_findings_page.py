"""The manual's list of findings, the table of codes and the checks in the source are the same."""

import re

import pytest

from batcore.results.findings import CODES, note, problem
from reference import PROJECT


def test_the_page_explains_each_code_as_the_table_does():
    lines = (PROJECT / "docs" / "not-converged.md").read_text().splitlines()
    rows = [line.replace("`", "").strip("| ").split(" | ") for line in lines if re.match(r"\| `\w", line)]
    assert {code: (meaning, advice) for code, meaning, _, _, advice in rows} == CODES
    assert len(rows) == len(CODES)


def test_each_code_is_made_somewhere_and_no_other():
    source = "\n".join(path.read_text() for path in (PROJECT / "batcore").rglob("*.py"))
    made = set(re.findall(r'\b(?:problem|note)\)?\(\s*"(\w+)"', source))
    chosen = {code for pair in re.findall(r'"(\w+)" if \w+ else "(\w+)"', source) for code in pair}
    assert made <= set(CODES) <= made | chosen


@pytest.mark.parametrize("make", [problem, note])
def test_a_code_outside_the_table_is_refused(make):
    with pytest.raises(ValueError, match="'rhat' is no code"):
        make("rhat", "The chains disagree.")
