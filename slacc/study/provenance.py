"""These names have moved to `slacc.study.study`."""

from slacc.study.study import Provenance, following, warn_of_departures

__all__ = ["Provenance", "following", "warn_of_departures"]
