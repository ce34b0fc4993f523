"""The former place of the tables of patterns."""

from slacc.inference.patterns import *  # noqa: F403
