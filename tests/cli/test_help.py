"""The commands' help."""

import re

import pytest
from typer.testing import CliRunner

from slacc.cli import app


def help_of(command, width=80):
    return CliRunner().invoke(app, [command, "--help"], terminal_width=width).output


def test_the_options_that_most_people_need_come_first():
    text = help_of("harmonize")
    assert re.findall(r"^(\S.*):$", text, re.MULTILINE)[:2] == ["Arguments", "Main options"]
    flags = re.findall(r"^  (--[\w-]+)", text, re.MULTILINE)
    assert flags[:5] == ["--out", "--formula", "--patterns", "--report", "--input"]


@pytest.mark.parametrize("command", ["harmonize", "check", "fit", "apply", "add-sites"])
@pytest.mark.parametrize("width", [50, 80, 200])
def test_the_help_fits_the_terminal_and_keeps_its_text(command, width):
    text = help_of(command, width)
    assert max(map(len, text.splitlines())) <= width
    joined = "".join(text.split())
    assert "'sub-{subject}/func/*_relmat.tsv'" in joined
    assert "[choices:error,keep]" in joined
