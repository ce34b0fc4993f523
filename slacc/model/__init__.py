"""The SLACC model. It takes and returns arrays."""
