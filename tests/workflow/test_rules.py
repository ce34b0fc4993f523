"""How rules find their steps."""

import re

import pytest
from support import ROOT

from slacc.pipeline.steps import STEPS, step_of


def test_each_rule_has_a_step_of_its_name():
    text = "".join(path.read_text() for path in ROOT.glob("workflow/rules/*.smk"))
    assert sorted(re.findall(r"use rule step as (\w+)", text)) == sorted(STEPS)


@pytest.mark.parametrize("renamed", ["{}", "slacc_{}", "connectivity_{}", "{}_2"])
def test_a_renamed_rule_keeps_its_step(renamed):
    assert [step_of(renamed.format(name)).__name__ for name in STEPS] == list(STEPS)
