"""`Consensus` is returned to users but not exported, so its example is run here."""

import doctest

from slacc.inference.consensus import Consensus


def test_the_example_of_a_consensus_runs():
    (example,) = doctest.DocTestFinder(recurse=False).find(Consensus)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0
    assert failed == 0
