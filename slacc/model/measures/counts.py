"""Streamline counts: modelled as square roots, under which their variances are far more alike."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from slacc.arrays import Floats
from slacc.model.inputs import Inputs
from slacc.model.measures.as_given import AsGiven, converted
from slacc.model.observations import Observations


@dataclass(frozen=True)
class Counts(AsGiven):
    name: ClassVar[str] = "counts"

    @staticmethod
    def way_in(inputs: Inputs) -> Inputs:
        return converted(inputs, np.sqrt, lambda edges: edges < 0, "and no count is negative")

    def way_back(self, harmonized: Floats, data: Observations, weights: Floats) -> Floats:
        """A tract that was not found is not invented, and a weak one may fall to zero."""
        return np.maximum(harmonized, 0) ** 2 * (data.edges > 0)
