"""The matrix logarithm: the paper's transform, and the second model that writes its matrices.

The paper models the logarithm without its diagonal, and with an offset so small that a scan's rank
dominates it (section 4.1). Correlations cannot be recovered from that. So the measure holds a
second model, of the whole logarithm and with an offset that limits the effect of the null space.

References
----------
Zhang, Tuzhilina and Park (2026). arXiv:2601.09525.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from slacc._storage import by_rows
from slacc._utils import Floats, for_each, once
from slacc.checking import flag
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout, packing
from slacc.model.inputs import Inputs, Sample
from slacc.model.measures.as_given import AsGiven, converted
from slacc.model.options import ModelOptions
from slacc.model.state import Fitted, fit_state

_LEAST_EIGENVALUE = -0.1  # what rounding a correlation matrix to two decimals can cause


@dataclass(frozen=True)
class MatrixLog(AsGiven):
    """The measure of a `matrix-log` model. The estimator takes the paper's logarithms as given."""

    whole: Fitted | None  # the second model, which a file of format 1 lacks

    @staticmethod
    def paper_logarithms(inputs: Inputs, offset: float) -> Inputs:
        """Turn correlations into the paper's logarithms. Neither has a diagonal."""
        reason = "but a correlation lies between -1 and 1. Is it Fisher z?"
        converted(inputs, np.asarray, lambda edges: np.abs(edges) > 1 + linalg.ROUNDING, reason)

        def of_scan(row: int) -> Floats:
            def logarithm(matrix: Floats) -> Floats:
                values, vectors = np.linalg.eigh(matrix)
                if values[0] < _LEAST_EIGENVALUE and not np.isnan(inputs.edges[row]).any():
                    found = f"has an eigenvalue of {values[0]:.2g}, so it has no logarithm"
                    raise inputs.refusal(row, f"{found}. Use the representation fisher-z")
                return linalg.logarithm(values, vectors, offset)

            matrix = linalg.with_unit_diagonal(inputs.layout, inputs.edges[row])
            return inputs.layout.edges(linalg.on_observed(logarithm, matrix))

        return replace(inputs, edges=np.array(for_each(of_scan, range(len(inputs.edges)))))

    @staticmethod
    def whole_logarithms(scans: Sample) -> Floats:
        """Turn packed correlation matrices into the values of the second model."""
        of_scan = partial(once, _packed_logarithm)
        return by_rows(lambda _, block: [*map(of_scan, block.astype(float))], scans.edges, float)

    @staticmethod
    def correlations(logarithm: Floats, whole: bool) -> Floats:
        """Turn one logarithm, (V, V), of either kind into a valid correlation matrix."""
        inverse = _whole_exponential if whole else linalg.exponential_correlation
        return linalg.on_observed(inverse, logarithm)

    @classmethod
    def of(cls, options: ModelOptions, scans: Sample) -> Self:
        """Fit the second model to packed correlation matrices."""
        options = replace(options, include_diagonal=True, center=True, verbose=False)
        return cls(fit_state(options.inputs(cls.whole_logarithms(scans), **scans.labels), options))

    def model_for_matrices(self, fitted: Fitted) -> Fitted:
        """Return the second model, with those options of the first that need no new fit."""
        if self.whole is None:
            flag(
                "old-model",
                "This matrix-log model lacks the logarithm's diagonal, so its matrices would be "
                "wrong: they can differ more between sites than the raw ones. Fit it again, best "
                "with --representation spectral.",
            )
            return fitted
        shared = ("harmonization", "reference_site", "missing", "unknown_sites")
        return self.whole.with_options(**{name: getattr(fitted.options, name) for name in shared})

    def with_scans(self, inputs: Inputs, reading: dict[str, Any] | None) -> Self:
        """Add the sites to the second model too, by way of the scans' correlations."""
        if self.whole is None or reading is None:
            return self
        offset = reading["log_offset"]
        layout = packing(inputs.layout.n_regions)

        def of_scan(row: int) -> Floats:
            shrunk = self.correlations(inputs.layout.matrices(inputs.edges[row]), whole=False)
            matrix = shrunk * (1 + offset) - offset * np.eye(layout.n_regions)
            return _packed_logarithm(layout.edges(matrix))

        edges = np.array(for_each(of_scan, range(len(inputs.edges))))
        return replace(
            self, whole=self.whole.with_sites(replace(inputs, edges=edges, layout=layout))
        )


def _packed_logarithm(packed: Floats) -> Floats:
    layout = Layout.of_edges(len(packed), diagonal=True)
    matrix = layout.matrices(packed)
    return layout.edges(
        linalg.on_observed(lambda part: linalg.logarithm(*linalg.eigh(part)), matrix)
    )


def _whole_exponential(logarithm: Floats) -> Floats:
    values, vectors = np.linalg.eigh(logarithm)
    powers = np.maximum(np.exp(values) - linalg.OFFSET, 1e-12)
    return linalg.correlation_of(vectors * np.sqrt(powers))
