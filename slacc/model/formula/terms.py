"""Split a formula into its terms."""

import re

from slacc import limits
from slacc.errors import InputError

Term = tuple[str, ...]  # the expressions that the term multiplies


def parse(formula: str) -> list[Term]:
    """`a*b` gives [("a",), ("b",), ("a", "b")]. The intercept belongs to the sites."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    limits.check(len(formula), limits.FORMULA_CHARACTERS, "characters", "The formula")
    text, quoted = hide_quoted_names(formula.strip().removeprefix("~"))
    text = text.replace("^", "**")  # R's power, which Python would read with another precedence
    if "~" in text or "|" in text:
        raise InputError(f"The formula {formula!r} must list covariates only, without '~' or '|'.")
    if (power := re.search(r"([\w.]+)\s*\*\*\s*(\d+)", _outside_calls(text))) is not None:
        name = quoted.get(power[1], power[1])
        raise InputError(f"For a power in a formula, write I({name}**{power[2]}).")
    if re.search(r"\*\*\s*(\d\d|[5-9])", _outside_calls(text)):
        raise InputError(f"The formula {formula!r} asks for interactions beyond the fourth order.")
    try:
        parsed = Formula(text or "1")
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The formula {formula!r} cannot be read: {reason}") from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"The formula {formula!r} must be one sum of terms.")

    def restore(expression: str) -> str:
        return re.sub(r"_quoted_\d+_", lambda match: quoted.get(match[0], match[0]), expression)

    terms = [tuple(restore(f.expr) for f in term.factors if f.expr != "1") for term in parsed]
    return [term for term in terms if term]


def hide_quoted_names(text: str) -> tuple[str, dict[str, str]]:
    """Replace each `quoted name` by an identifier. Returns the text, and the originals."""
    keys: dict[str, str] = {}
    hidden = re.sub(r"`[^`]+`", lambda m: keys.setdefault(m[0], f"_quoted_{len(keys)}_"), text)
    return hidden, {key: original for original, key in keys.items()}


def _outside_calls(text: str) -> str:
    """The formula without its functions' arguments."""
    kept, depth = "", 0
    for character in text:
        if depth or character == "{" or (character == "(" and re.search(r"\w\s*$", kept)):
            depth += (character in "({") - (character in ")}")
        else:
            kept += character
    return kept
