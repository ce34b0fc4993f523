"""Sparse latent factorization and site harmonization of brain connectivity.

The names in `__all__` are the whole public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from slacc.datasets.simulate import simulate as simulate
    from slacc.exceptions import StudyWarning as StudyWarning
    from slacc.harmonizing.estimator import SLACC as SLACC
    from slacc.harmonizing.harmonizer import from_correlation as from_correlation
    from slacc.harmonizing.harmonizer import to_correlation as to_correlation
    from slacc.inference.consensus import consensus_patterns as consensus_patterns
    from slacc.inference.edges import edge_associations as edge_associations
    from slacc.inference.patterns import associations as associations
    from slacc.inference.selection import compare_n_patterns as compare_n_patterns
    from slacc.norms.estimator import Norms as Norms
    from slacc.norms.estimator import load as load
    from slacc.study.read_study import read_study as read_study

__version__ = "0.4.0"
# Loaded on first use: scikit-learn takes a second to import, and many jobs never need it.
_MODULES = {
    "Norms": "norms.estimator",
    "SLACC": "harmonizing.estimator",
    "StudyWarning": "exceptions",
    "associations": "inference.patterns",
    "compare_n_patterns": "inference.selection",
    "consensus_patterns": "inference.consensus",
    "edge_associations": "inference.edges",
    "from_correlation": "harmonizing.harmonizer",
    "load": "norms.estimator",
    "read_study": "study.read_study",
    "simulate": "datasets.simulate",
    "to_correlation": "harmonizing.harmonizer",
}
__all__ = [*_MODULES]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'slacc' has no attribute {name!r}")
    return getattr(import_module(f"slacc.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
