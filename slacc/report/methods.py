"""Word the methods section of every page, from what was run.

The macro `section` of templates/methods_study.html describes the scans and their harmonization. A
page adds its own analyses inside it, and whatever they `cite` is listed at the end.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from slacc.model.column import Condition
from slacc.model.design import term_name, variables
from slacc.model.formula import Term, basis_size
from slacc.model.state import Fitted
from slacc.output.folder import Harmonization
from slacc.study.study import Study

_SIGNS = {"=": "", "!=": "not ", "<": "below ", "<=": "at most ", ">": "above ", ">=": "at least "}
# The words for a factor of a formula. X stands for the name of its column.
_FACTORS = {
    r"X|(?:C|factor|center|scale|I)\(X\)": "X",
    r"I\(X\*\*2\)": "X squared",
    r"I\(X\*\*3\)": "X cubed",
    r"log(?:10)?\(X\)": "the logarithm of X",
    r"sqrt\(X\)": "the square root of X",
    r"poly\(X(?:,.*)?\)": "a polynomial of X with {} terms",
    r"bs\(X(?:,.*)?\)": "a B-spline of X with {} degrees of freedom",
    r"(?:ns|cr)\(X(?:,.*)?\)": "a natural spline of X with {} degrees of freedom",
}


@dataclass(frozen=True)
class Methods:
    """What was done to a study's scans, before the analyses that one page reports."""

    study: Study
    models: Mapping[str, Fitted] = field(default_factory=dict)  # by representation
    valid: bool = False  # whether the nearest correlation matrices were taken
    earlier: Harmonization | None = None  # the run that harmonized the scans, if it was another
    cited: set[str] = field(default_factory=set)

    @classmethod
    def after(cls, study: Study, earlier: Harmonization | None) -> "Methods":
        """Describe a study whose matrices are raw, or were harmonized by an `earlier` run."""
        if earlier is None or earlier.model is None:
            return cls(study, earlier=earlier)
        name = earlier.settings.get("representation") or earlier.model.notes.representation
        valid = bool(earlier.settings.get("valid_correlation"))
        return cls(study, {str(name): earlier.model}, valid, earlier)

    @property
    def reading(self) -> dict[str, Any]:
        """The options with which the original files were read, with their kind as `input`."""
        own = {**self.study.recipe, "dropped_regions": self.study.region_set.dropped}
        reading = self.earlier.settings.get("reading", own) if self.earlier else own
        kinds = [model.notes.input_kind for model in self.models.values()]
        kind = next(filter(None, [reading.get("input"), *kinds, self.study.kind]))
        return {**reading, "input": kind}

    @property
    def exclusions(self) -> list[tuple[str, int, dict[str, int]]]:
        """For each stage that left scans out: when, of how many, and for which reasons."""
        scans = self.study.scan_table.scans
        own = scans["cause"][scans["reason"] != ""].value_counts().to_dict()
        stages = [("", len(scans), self._reasons(own))] if own else []
        if self.earlier and (before := self.earlier.excluded):
            listed = self.earlier.n_scans + sum(before.values())
            stages.insert(0, (" before harmonization", listed, self._reasons(before)))
        return stages

    def _reasons(self, causes: Mapping[str, int]) -> dict[str, int]:
        """Word the causes of exclusions, with the most common first."""
        reasons = {}
        for cause, count in sorted(causes.items(), key=lambda each: -each[1]):
            if unmet := re.fullmatch(r"does not meet (.+[=<>].+)", cause):
                cause = f"not meeting the condition that {self.condition(unmet[1])}"
            reasons[self.name(cause)] = count
        return reasons

    def condition(self, text: str) -> str:
        """Word a condition on a column, such as "age>=18"."""
        found = Condition.of(text, "The condition", any_sign=True)
        values = " or ".join(re.split(r"\s*,\s*", found.value))
        return f"{self.name(found.column)} was {_SIGNS[found.sign]}{values}"

    def terms(self, terms: Iterable[Term]) -> str:
        """Word some terms, such as "age, age squared and sex"."""
        words = []
        for term in terms:
            factors = self.joined(self._factor(each) for each in term)
            words.append(f"the interaction of {factors}" if term[1:] else factors)
        return self.joined(words)

    def _factor(self, expression: str) -> str:
        columns = variables([(expression,)])
        names = self.joined(map(self.name, columns))
        column = re.escape("".join(columns))
        for pattern, words in _FACTORS.items():
            if re.fullmatch(pattern.replace("X", column), term_name((expression,))):
                return words.format(basis_size(expression)).replace("X", names)
        return f"a function of {names}"

    @staticmethod
    def name(text: str) -> str:
        """Spell a column's name as words."""
        return text.replace("_", " ")

    @staticmethod
    def joined(items: Iterable[str]) -> str:
        """List items as a sentence does."""
        *most, last = [*items] or [""]
        return f"{', '.join(most)} and {last}" if most else last

    def cite(self, source: str) -> str:
        """Note that the list of references needs this source, and return it."""
        self.cited.add(source)
        return source
