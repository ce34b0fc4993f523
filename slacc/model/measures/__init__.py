"""The kinds of value, each with its transform to the modelled values and its inverse.

To add a kind, write a subclass of `AsGiven` in a module of this package, and name it in
`slacc.kinds.OTHER_KINDS`.
"""

from pkgutil import resolve_name

from slacc.kinds import OTHER_KINDS
from slacc.model.measures.as_given import AsGiven
from slacc.model.measures.correlation import Correlation

MEASURES: dict[str, type[AsGiven]] = {AsGiven.name: AsGiven, Correlation.name: Correlation}
MEASURES |= {
    name: resolve_name(f"{__name__}.{place.replace('.', ':')}")
    for name, place in OTHER_KINDS.items()
}
