"""The former place of `Units`."""

from slacc.inference.sandwich import Units as Units
