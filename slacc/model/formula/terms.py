"""Split a formula into its terms."""

import re
from functools import reduce
from operator import or_
from typing import Any

from slacc import limits
from slacc.exceptions import InputError

Term = tuple[str, ...]  # the expressions that the term multiplies

_MOST_PRODUCTS = 25_000  # of terms, in all; a sum of 10 to the power 4 needs 10,000


def parse(formula: str) -> list[Term]:
    """`a*b` gives [("a",), ("b",), ("a", "b")]. The intercept belongs to the sites."""
    from formulaic import Formula, SimpleFormula
    from formulaic.parser import DefaultFormulaParser

    limits.check(len(formula), limits.FORMULA_CHARACTERS, "characters", "The formula")
    text, quoted = hide_quoted_names(formula.strip().removeprefix("~"))
    text = text.replace("^", "**")  # R's power, which Python would read with another precedence
    if "~" in text or "|" in text:
        raise InputError(f"The formula {formula!r} must list covariates only, without '~' or '|'.")
    if (power := re.search(r"(?<![\w.])([\w.]+)\s*\*\*\s*(\d+)", _outside_calls(text))) is not None:
        name = quoted.get(power[1], power[1])
        raise InputError(f"For a power in a formula, write I({name}**{power[2]}).")
    if re.search(r"\*\*\s*(\d\d|[5-9])", _outside_calls(text)):
        raise InputError(f"The formula {formula!r} asks for interactions beyond the fourth order.")
    if not _brackets_match(text):
        raise InputError(f"The formula {formula!r} cannot be read: its brackets do not match.")
    try:
        _Expansion(formula).check(DefaultFormulaParser().get_ast(text or "1"))
        parsed = Formula(text or "1")
    except InputError:
        raise
    except Exception as error:  # formulaic passes on whatever its steps raise
        reason = (str(error) or "it is not a sum of terms").splitlines()[0]
        raise InputError(f"The formula {formula!r} cannot be read: {reason}") from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"The formula {formula!r} must be one sum of terms.")

    def restore(expression: str) -> str:
        return re.sub(r"_quoted_\d+_", lambda match: quoted.get(match[0], match[0]), expression)

    terms = [tuple(restore(f.expr) for f in term.factors if f.expr != "1") for term in parsed]
    return [term for term in terms if term]


class _Expansion:
    """A quick trial of multiplying a formula out, which stops as soon as it grows too large.

    A term is an integer here, with a bit for each of its factors.
    """

    def __init__(self, formula: str) -> None:
        self.formula = formula
        self.factors = {"1": 0}
        self.products = 0

    def check(self, tree: Any) -> None:
        """Go through formulaic's syntax tree without recursion, since a long sum is deep."""
        nodes = [tree]
        for node in nodes:
            nodes += getattr(node, "args", ())
        terms: dict[int, set[int]] = {}
        for node in reversed(nodes):
            if hasattr(node, "args"):
                terms[id(node)] = self._applied(node, [terms[id(each)] for each in node.args])
            else:
                terms[id(node)] = {self.factors.setdefault(str(node), 1 << len(self.factors))}
        if len(terms[id(tree)] - {0}) > limits.DESIGN_COLUMNS:
            raise self._too_large()

    def _applied(self, node: Any, operands: list[set[int]]) -> set[int]:
        if len(operands) != 2:
            return set().union(*operands)
        left, right = operands
        match node.operator.symbol:
            case "-":
                return left - right
            case ":":
                return self._product(left, right)
            case "*":
                return left | right | self._product(left, right)
            case "/":
                return left | self._product({reduce(or_, left, 0)}, right)
            case "in":
                return right | self._product({reduce(or_, right, 0)}, left)
            case "**":
                return self._power(left, str(node.args[1]))
        return left | right

    def _product(self, left: set[int], right: set[int]) -> set[int]:
        self._count(len(left) * len(right))
        return {a | b for a in left for b in right}

    def _power(self, base: set[int], exponent: str) -> set[int]:
        if exponent not in ("1", "2", "3", "4"):
            raise InputError(f"In the formula {self.formula!r}, a power must be 1, 2, 3 or 4.")
        self._count(len(base) ** int(exponent))  # formulaic goes through every ordering
        terms = base
        for _ in range(int(exponent) - 1):
            terms = {a | b for a in terms for b in base}
        return terms

    def _count(self, products: int) -> None:
        self.products += products
        if self.products > _MOST_PRODUCTS:
            raise self._too_large()

    def _too_large(self) -> InputError:
        return InputError(
            f"The formula {self.formula!r} expands to too many terms; the limit is "
            f"{limits.DESIGN_COLUMNS}. Name the interactions that you need, as in age:sex."
        )


def _brackets_match(text: str) -> bool:
    partners = {"(": ")", "[": "]", "{": "}"}
    expected = []
    for character in text:
        if character in partners:
            expected.append(partners[character])
        elif character in partners.values() and (not expected or expected.pop() != character):
            return False
    return not expected


def hide_quoted_names(text: str) -> tuple[str, dict[str, str]]:
    """Replace each `quoted name` by an identifier. Returns the text, and the originals."""
    keys: dict[str, str] = {}
    hidden = re.sub(r"`[^`]+`", lambda m: keys.setdefault(m[0], f"_quoted_{len(keys)}_"), text)
    return hidden, {key: original for original, key in keys.items()}


def _outside_calls(text: str) -> str:
    """The formula without its functions' arguments."""
    kept, depth = "", 0
    for character in text:
        if depth or character == "{" or (character == "(" and re.match(r"\w", kept.rstrip()[-1:])):
            depth += (character in "({") - (character in ")}")
        else:
            kept += character
    return kept
