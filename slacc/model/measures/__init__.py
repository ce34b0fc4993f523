"""What the edges are: each measure has a way in to the modelled values, and a way back."""

from slacc.model.measures.as_given import AsGiven
from slacc.model.measures.correlation import Correlation
from slacc.model.measures.counts import Counts, Sparse
from slacc.model.measures.covariance import Covariance, PartialCorrelation

MEASURES: dict[str, type[AsGiven]] = {
    each.name: each
    for each in (AsGiven, Correlation, Counts, Sparse, Covariance, PartialCorrelation)
}
