"""The shape of the source, which docs/architecture.md describes."""

import graphlib
import re

import grimp

import batcore as bat
from reference import PROJECT

PACKAGES = ["batcore", *(path.name for path in (PROJECT / "plugins").glob("batcore_*"))]
SOURCES = [path for folder in ("batcore", "plugins") for path in (PROJECT / folder).rglob("*.py")]


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those for type checkers, count too."""
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) - {module} for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports) > 200


def test_few_private_names_are_used_from_outside_and_each_says_why():
    """Ruff finds any use that has no such comment. The reason follows it, or is a comment on the line above."""
    uses = [use for path in SOURCES for use in re.findall(r"(.*)\n.*noqa:.*SLF001(.*)", path.read_text())]
    assert 0 < len(uses) <= 30
    assert [above for above, rest in uses if not rest.strip() and not above.lstrip().startswith("#")] == []


def test_analysis_holds_only_verbs():
    names = {path.stem for path in (PROJECT / "batcore" / "analysis").glob("[a-z]*")}
    assert {name for name in names if not callable(getattr(bat, name, None))} == set()


def test_every_file_that_the_architecture_names_exists():
    named = re.findall(r"`([\w/]+\.py)`", (PROJECT / "docs" / "architecture.md").read_text())
    assert named and [name for name in named if not (PROJECT / "batcore" / name).exists()] == []
