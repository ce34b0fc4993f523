"""Each kind of value, with its transform into the modelled values and the inverse of that."""

from pkgutil import resolve_name

from slacc.kinds import OTHER_KINDS
from slacc.model.measures.as_given import AsGiven
from slacc.model.measures.correlation import Correlation

MEASURES: dict[str, type[AsGiven]] = {AsGiven.name: AsGiven, Correlation.name: Correlation}
MEASURES |= {
    name: resolve_name(f"{__name__}.{place.replace('.', ':')}")
    for name, place in OTHER_KINDS.items()
}
