"""Sparse latent factorization and site harmonization of brain connectivity.

The names in `__all__` are the whole public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from slacc.datasets.simulate import simulate
    from slacc.exceptions import StudyWarning
    from slacc.harmonizing.estimator import SLACC
    from slacc.harmonizing.transforms import from_correlation, to_correlation
    from slacc.inference.consensus import consensus_patterns
    from slacc.inference.edges import edge_associations
    from slacc.inference.patterns import associations
    from slacc.inference.selection import compare_n_patterns
    from slacc.norms.estimator import Norms, load
    from slacc.study.read_study import read_study

__version__ = "0.4.0"
__all__ = [
    "SLACC",
    "Norms",
    "StudyWarning",
    "associations",
    "compare_n_patterns",
    "consensus_patterns",
    "edge_associations",
    "from_correlation",
    "load",
    "read_study",
    "simulate",
    "to_correlation",
]

# Loaded on first use: scikit-learn takes a second to import, and many jobs never need it.
_MODULES = {
    "Norms": "norms.estimator",
    "SLACC": "harmonizing.estimator",
    "StudyWarning": "exceptions",
    "associations": "inference.patterns",
    "compare_n_patterns": "inference.selection",
    "consensus_patterns": "inference.consensus",
    "edge_associations": "inference.edges",
    "from_correlation": "harmonizing.transforms",
    "load": "norms.estimator",
    "read_study": "study.read_study",
    "simulate": "datasets.simulate",
    "to_correlation": "harmonizing.transforms",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'slacc' has no attribute {name!r}")
    return getattr(import_module(f"slacc.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
