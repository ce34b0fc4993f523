"""These names have moved to `slacc.study.read`."""

from slacc.study.read import in_float32

__all__ = ["in_float32"]
