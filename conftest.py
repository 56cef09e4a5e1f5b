"""What every test and docstring example shares."""

import importlib.util
import os

import numpy as np
import pytest
from hypothesis import settings

import batcore as bat
from batcore.plugin import hookimpl
from batcore.plugin.registry import registry

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """ArviZ writes a stamp on its first import of the day, and fails if two test processes do that at once."""
    if not hasattr(config, "workerinput") and importlib.util.find_spec("arviz"):
        importlib.import_module("arviz")


@pytest.fixture(autouse=True)
def _docstring_setting(request, doctest_namespace):
    """Docstring examples find `bat` and `np` imported, and write into a scratch folder."""
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(bat=bat, np=np)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
        # An example may register a plugin.
        request.addfinalizer(registry.cache_clear)


@pytest.fixture
def offer():
    """Registers samplers by name, for one test."""

    def register(**samplers):
        class Plugin:
            @hookimpl
            def batcore_samplers(self):
                return samplers

        bat.register(Plugin())

    registry.cache_clear()
    yield register
    registry.cache_clear()
