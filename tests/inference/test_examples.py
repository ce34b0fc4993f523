"""The examples in the public docstrings run, and print what they claim."""

import doctest
from importlib import import_module

import pytest


@pytest.mark.parametrize("name", ["associations", "consensus", "selection"])
def test_the_examples_run(name):
    failed, attempted = doctest.testmod(import_module(f"slacc.inference.{name}"))
    assert attempted > 0
    assert failed == 0
