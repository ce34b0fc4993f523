"""These names have moved to `slacc.formats.record`."""

from slacc.formats.record import read_record, written_stacks

__all__ = ["read_record", "written_stacks"]
