import sys
import warnings

import pytest
from support import write_study

from slacc.cli import main

AWKWARD = ["../x", "a b;c", "=1+1", "subjects", "Case", "case"]


@pytest.fixture
def slacc(tmp_path, monkeypatch, capsys):
    """Run a command line in this process. Returns what it printed, or its error."""
    monkeypatch.chdir(tmp_path)

    def run(line, fails=False):
        monkeypatch.setattr(sys, "argv", ["slacc", *line.split()])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stopped:
            main()
        assert bool(stopped.value.code) == fails, stopped.value.code
        return stopped.value.code if fails else "".join(capsys.readouterr())

    return run


@pytest.fixture
def files(tmp_path):
    return write_study(tmp_path, ids=AWKWARD)
