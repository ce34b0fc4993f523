"""The former place of `associations`."""

from slacc.inference.patterns import associations as associations
