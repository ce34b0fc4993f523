"""These names have moved to `slacc.study.scans`."""

from slacc.study.scans import Loaded, load, read_saved_scans, save_scans

__all__ = ["Loaded", "load", "read_saved_scans", "save_scans"]
