"""One numbered split of a study into training and held-out people."""

from dataclasses import dataclass

import numpy as np

from slacc._utils import Flags
from slacc.evaluation.limits import JUDGED
from slacc.evaluation.sample import Sample


@dataclass(frozen=True)
class Split:
    number: int
    test_fraction: float
    seed: int

    def held_out(self, sample: Sample) -> Flags:
        """Every job that asks draws the same people."""
        return sample.held_out(self.test_fraction, [self.seed, self.number])

    @property
    def draw(self) -> int:
        """The seed of the judges' folds and shuffles."""
        return int(np.random.default_rng([self.seed, self.number, 1]).integers(2**31))

    def judged(self, sample: Sample) -> Flags:
        """The held-out scans, or in a very large study a part of them."""
        return sample.at_most(JUDGED, self.held_out(sample), self.draw)
