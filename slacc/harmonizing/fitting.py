"""Former place of two functions."""

from slacc.harmonizing.harmonizer import rows_to_fit, without_fit_on

__all__ = ["rows_to_fit", "without_fit_on"]
