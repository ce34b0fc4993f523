"""Subjects' edges together with their sites and covariates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from slacc.arrays import Flags, Floats


@dataclass(frozen=True)
class Sample:
    edges: Floats  # (n, p)
    sites: NDArray[np.str_]
    covariates: pd.DataFrame

    def rows(self, chosen: Flags) -> "Sample":
        return Sample(self.edges[chosen], self.sites[chosen], self.covariates[chosen])

    @property
    def arguments(self) -> dict[str, Any]:
        """As the estimator's methods take them."""
        return {"X": self.edges, "sites": self.sites, "covariates": self.covariates}
