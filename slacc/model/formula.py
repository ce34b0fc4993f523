"""Parse and evaluate R-style formulas, such as "age + I(age**2) + sex".

`parse` splits a formula into its terms, and `evaluate` computes the columns of one factor, such as
`sex` or `bs(age, df=4)`. A formula is interpreted here and is never executed as Python.
"""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from slacc import limits
from slacc._utils import Floats
from slacc.exceptions import InputError, listed, naming
from slacc.model.column import Column
from slacc.model.inputs import as_text, who

Term = tuple[str, ...]  # the expressions that the term multiplies

_MOST_PRODUCTS = 25_000  # Expanding a sum of 10 terms to the fourth power takes 10,000 products.

# What users bring from R and statsmodels, and what to do instead.
_FROM_R = {
    "~": "must list covariates only, without '~'. The matrices are the outcome.",
    r"\|": "must list covariates only, without a term such as (1|subject). Participants and "
    "sites are in the model already, and so are families in a test.",
    r"\b(Treatment|relevel|contr\.treatment)\s*\(|\bref\w*\s*=": "cannot choose a reference level. "
    "Name the column alone. For a test, give the level as in --reference group=HC, which is "
    "reference in Python and in the config. A harmonization does not depend on it.",
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
}
_ELEMENTWISE = ("abs", "exp", "log", "log10", "sqrt")  # These are NumPy's functions.
# The options of the functions that give several columns, with their defaults.
_BASES = {"poly": {"degree": 2}, "bs": {"df": 4, "degree": 3}, "ns": {"df": 3}, "cr": {"df": 3}}
_CATEGORIES = ("C", "factor")
_FUNCTIONS = ("I", *_ELEMENTWISE, "center", "scale", *_BASES, *_CATEGORIES)
_LARGEST_OPTION = 30
_MOST_NODES = 600  # of the syntax tree of a factor, which is evaluated by recursion


@dataclass(frozen=True)
class Columns:
    """The columns of the design matrix that one factor or term gives."""

    values: Floats  # (n, m)
    names: list[str]


def parse(formula: str) -> list[Term]:
    """Split a formula into its terms, so that `a*b` gives [("a",), ("b",), ("a", "b")].

    There is no intercept, because each site has its own.
    """
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser

    limits.check(len(formula), limits.FORMULA_CHARACTERS, "characters", "The formula")
    text, restore = _hide_quoted_names(formula.strip().removeprefix("~") or "1")
    text = text.replace("^", "**")  # R's power, which Python would read with another precedence
    for pattern, remedy in _FROM_R.items():
        if re.search(pattern, text):
            raise InputError(f"The formula {formula!r} {remedy}")
    try:
        small = _most_terms(DefaultFormulaParser().get_ast(text), restore) <= _MOST_PRODUCTS
        parsed: Any = Formula(text) if small else []
        terms = [tuple(restore(f.expr) for f in term.factors if f.expr != "1") for term in parsed]
    except InputError:
        raise
    except Exception as error:  # formulaic passes on whatever its steps raise
        reason = (str(error) or "it is not a sum of terms").splitlines()[0]
        if isinstance(error, AttributeError) or "context" in reason:
            reason = "its brackets do not match."
        raise InputError(f"The formula {formula!r} cannot be read: {reason}") from None
    terms = [term for term in terms if term]
    if not small or len(terms) > limits.DESIGN_COLUMNS:
        raise InputError(
            f"The formula {formula!r} expands to too many terms; the limit is "
            f"{limits.DESIGN_COLUMNS}. Name the interactions that you need, as in age:sex."
        )
    return terms


def columns_used(expression: str) -> list[str]:
    """Return the table's columns that the expression reads."""
    nodes = list(ast.walk(_parse(expression)))
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    return [node.id for node in nodes if isinstance(node, ast.Name) and node not in functions]


def basis_size(expression: str) -> int | None:
    """Return the number of columns of a spline or a polynomial, or None for another factor."""
    match _parse(expression):
        case ast.Call(ast.Name(function), [_, *rest], keywords) if function in _BASES:
            return next(iter(_basis_options(function, rest, keywords).values()))
    return None


def evaluate(expression: str, table: pd.DataFrame, state: list[Any]) -> Columns:
    """Compute the columns of one factor.

    An empty `state` is filled with the levels, knots and means of `table`. A filled one is reused,
    so that later scans get the same columns.
    """
    with naming(f"Covariate {expression.strip('`')!r}"), np.errstate(all="ignore"):
        return _Evaluator(expression.replace("`", ""), table, state).factor(_parse(expression))


def _most_terms(node: Any, restore: Callable[[str], str]) -> int:
    """Bound the terms that formulaic goes through to expand its syntax tree, and check powers."""
    if not hasattr(node, "args"):
        return 1
    sizes = [_most_terms(each, restore) for each in node.args]
    match node.operator.symbol:
        case ":":
            return prod(sizes)
        case "*":
            return sum(sizes) + prod(sizes)
        case "**":
            base, exponent = node.args
            if not hasattr(base, "args"):
                raise InputError(restore(f"For a power in a formula, write I({base}**{exponent})."))
            if str(exponent) not in ("1", "2", "3", "4"):
                raise InputError("In a formula, the power of a sum must be 1, 2, 3 or 4.")
            return min(sizes[0], _MOST_PRODUCTS + 1) ** int(str(exponent))
    return sum(sizes)


@dataclass
class _Evaluator:
    """An interpreter for the syntax tree of one factor."""

    name: str
    table: pd.DataFrame
    state: list[Any]
    position: int = 0  # in the state

    def factor(self, tree: ast.expr) -> Columns:
        """Evaluate the expression as a category, a spline or polynomial, or one number."""
        match tree:
            case ast.Name(name) if self._fitted(lambda: not Column.of(self._column(name)).numeric):
                return self._categories(name)
            case ast.Call(ast.Name(function), [ast.Name(name)], []) if function in _CATEGORIES:
                return self._categories(name)
            case ast.Call(ast.Name(function), [first, *rest], keywords) if function in _BASES:
                options = _basis_options(function, rest, keywords)
                values = self._basis(function, self._finite(first), options)
                return Columns(values, [f"{self.name}[{i + 1}]" for i in range(values.shape[1])])
        return Columns(self._finite(tree)[:, None], [self.name])

    def _fitted(self, fit: Callable[[], Any]) -> Any:
        """Return the next value of the state, and fit it first if the state is new."""
        if self.position == len(self.state):
            self.state.append(fit())
        self.position += 1
        return self.state[self.position - 1]

    def _column(self, name: str) -> pd.Series:
        """Return a column of the table, or refuse one with a missing value."""
        column = self.table[name]
        missing = column.isna().to_numpy() | (column.to_numpy(object, na_value="") == "")
        if missing.any():
            raise InputError(f"{column.name!r} is missing for {who(column.index, missing)}")
        return column

    def _categories(self, name: str) -> Columns:
        """Return an indicator column for each level that was seen in training."""
        column = self._column(name)
        labels = as_text(column)
        levels = self._fitted(lambda: sorted(set(labels.tolist())))
        if (unseen := ~np.isin(labels, levels)).any():
            raise InputError(
                f"The category {listed(np.unique(labels[unseen]))} of {who(column.index, unseen)} "
                f"was not seen in training, which had {listed(levels)}."
            )
        if len(levels) == 1:
            raise InputError(f"It is constant ({levels[0]!r}). Leave it out of the formula.")
        if len(levels) > limits.DESIGN_COLUMNS:
            raise InputError(f"It has {len(levels)} categories. Leave it out of the formula.")
        indicators = (labels[:, None] == np.array(levels)).astype(float)
        return Columns(indicators, [f"{self.name}[{level}]" for level in levels])

    def _finite(self, node: ast.expr) -> Floats:
        """Evaluate an expression, and refuse a result that is not finite."""
        values = self._numbers(node)
        if (bad := ~np.isfinite(values)).any():
            raise InputError(f"It is not finite for {who(self.table.index, bad)}.")
        return values

    def _numbers(self, node: ast.expr) -> Floats:
        """Evaluate an arithmetic expression. Only the operations that are listed here are run."""
        match node:
            case ast.Constant(int() | float() as number) if abs(number) < 1e300:
                return np.full(len(self.table), float(number))
            case ast.Name(name):
                column = self._column(name)
                numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float)
                if (text := np.isnan(numbers)).any():
                    found = listed(column[text].unique())
                    raise InputError(f"{found} of {who(column.index, text)} is not a number")
                return numbers
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](self._numbers(operand))
            case ast.BinOp(a, op, b) | ast.Compare(a, [op], [b]) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._numbers(a), self._numbers(b)).astype(float)
            case ast.Call(ast.Name(function), [argument], []) if function in _ELEMENTWISE:
                return getattr(np, function)(self._numbers(argument))
            case ast.Call(ast.Name("I"), [argument], []):
                return self._numbers(argument)
            case ast.Call(ast.Name("center" | "scale" as function), [argument], []):
                return self._standardized(self._finite(argument), function == "scale")
        raise InputError(
            f"{ast.unparse(node)!r} is not allowed there. Use numbers, + - * / **, < and >, and "
            "column names, in backticks if they hold dots or spaces"
        )

    def _standardized(self, values: Floats, scale: bool) -> Floats:
        """Subtract the training mean and, with `scale`, divide by the training SD."""
        mean, spread = self._fitted(lambda: [float(values.mean()), float(values.std(ddof=1))])
        return (values - mean) / (spread if scale and spread > 0 else 1)

    def _basis(self, function: str, values: Floats, options: dict[str, int]) -> Floats:
        """Return the columns of a polynomial or a spline."""
        if function == "poly":
            return self._standardized(values, True)[:, None] ** np.arange(1, options["degree"] + 1)
        degree = options.get("degree", 1)
        if options["df"] < degree:
            raise InputError(f"df must be at least the degree, {degree}.")
        knots = self._fitted(lambda: _quantile_knots(values, options["df"] - degree))
        return _spline(values, knots, degree if function == "bs" else None)


def _basis_options(
    function: str, given: list[ast.expr], keywords: list[ast.keyword]
) -> dict[str, int]:
    """Check the arguments of a polynomial or a spline, and fill in the defaults."""
    options: dict[Any, Any] = dict(_BASES[function])
    named = [*zip(options, given, strict=False), *((k.arg, k.value) for k in keywords)]
    for key, node in named:
        value = node.value if isinstance(node, ast.Constant) else None
        valid = key in options and type(value) is int and 0 < value <= _LARGEST_OPTION
        if not valid or len(given) > len(options):
            usual = ", ".join(f"{k}={v}" for k, v in _BASES[function].items())
            raise InputError(f"Write it as in {function}(x, {usual}).")
        options[key] = value
    return options


def _hide_quoted_names(text: str) -> tuple[str, Callable[[str], str]]:
    """Replace each `quoted name` by an identifier. Also return a function that undoes that."""
    keys: dict[str, str] = {}
    hidden = re.sub(r"`[^`]+`", lambda m: keys.setdefault(m[0], f"_quoted_{len(keys)}_"), text)
    names = {key: original for original, key in keys.items()}
    return hidden, partial(re.sub, r"_quoted_\d+_", lambda match: names.get(match[0], match[0]))


def _quantile_knots(values: Floats, inner: int) -> list[float]:
    """Return the two ends of the range, and `inner` knots at evenly spaced quantiles.

    A model is shared with its knots, so a knot that is a participant's value is rounded.
    """
    knots = np.quantile(values, np.linspace(0, 1, inner + 2))
    if (np.diff(knots) <= 0).any():
        raise InputError("There are too few distinct values for a spline of this df.")
    decimals = 1 - int(np.floor(np.log10(np.diff(knots).min())))
    rounded = np.where(np.isin(knots, values), knots.round(decimals), knots)
    scale = 10.0**decimals
    rounded[[0, -1]] = np.floor(knots[0] * scale) / scale, np.ceil(knots[-1] * scale) / scale
    return [float(knot) for knot in rounded]


def _spline(values: Floats, knots: list[float], degree: int | None) -> Floats:
    """Evaluate a basis without its first column, and continue it linearly beyond the knots.

    It is a B-spline like R's bs or, without a `degree`, a natural cubic one that spans R's ns.
    """
    from scipy.interpolate import BSpline, CubicSpline  # It is slow to import.

    if degree:
        spline = BSpline(np.pad(knots, degree, "edge"), np.eye(len(knots) + degree - 1), degree)
    else:
        spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(values, knots[0], knots[-1])
    return (spline(inside) + spline(inside, 1) * (values - inside)[:, None])[:, 1:]


def _parse(expression: str) -> ast.expr:
    """Parse one factor without running it."""
    if not set("(` ") & set(expression):
        return ast.Name(expression)  # a bare name may hold dots, or be a Python keyword
    text, restore = _hide_quoted_names(expression)
    try:
        tree = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"The formula's term {expression!r} cannot be read.") from None
    for count, node in enumerate(ast.walk(tree)):
        if count > _MOST_NODES:
            raise InputError("A term of the formula has too many steps. Make it a column instead.")
        if isinstance(node, ast.Name):
            node.id = restore(node.id).strip("`")
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) not in _FUNCTIONS:
            raise InputError(
                f"A formula may not call {ast.unparse(node.func)!r}. "
                f"It may call {', '.join(_FUNCTIONS)}."
            )
    return tree
