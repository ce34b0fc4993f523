"""Every public argument is documented, and every example runs."""

import ast
import doctest
import inspect
import re

import pytest
from support import ROOT

import slacc

PUBLIC = {name: getattr(slacc, name) for name in slacc.__all__}
METHODS = {
    f"{name}.{member}": value
    for name, public in PUBLIC.items()
    if inspect.isclass(public)
    for member, value in vars(public).items()
    if inspect.isfunction(value) and not member.startswith("_")
}
DOCUMENTED = PUBLIC | METHODS
CALLED = {name: each for name, each in DOCUMENTED.items() if each is not slacc.StudyWarning}


def section(documented, title):
    """Return each entry of a NumPy section as name: (type, description)."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(documented), flags=re.MULTILINE)
    text = dict(zip(parts[1::2], parts[2::2], strict=True)).get(title, "")
    entries = {}
    for entry in filter(None, re.split(r"\n(?=\S)", text.strip())):
        heading, _, description = entry.partition("\n")
        names, _, kind = heading.partition(" : ")
        for name in names.split(", "):
            entries[name.lstrip("\\*")] = (kind, description.strip())
    return entries


@pytest.mark.parametrize("name", CALLED)
def test_each_argument_has_a_description_and_its_default(name):
    entries = section(CALLED[name], "Parameters")
    for argument in inspect.signature(CALLED[name]).parameters.values():
        if argument.name == "self":
            continue
        assert argument.name in entries
        kind, description = entries[argument.name]
        assert description, argument.name
        if argument.default is not argument.empty:
            stated = re.search(r"default[=:] ?(.+)$", kind)
            assert stated, argument.name
            assert ast.literal_eval(stated[1]) == argument.default, argument.name


@pytest.mark.parametrize("name", [name for name in CALLED if inspect.isfunction(CALLED[name])])
def test_what_a_function_returns_is_described(name):
    returns_something = inspect.signature(CALLED[name]).return_annotation is not None
    descriptions = [text for _, text in section(CALLED[name], "Returns").values()]
    assert any(descriptions) == returns_something


def test_each_fitted_attribute_is_described(model):
    attributes = {name for name in vars(model) if re.fullmatch(r"[a-z]\w+_", name)}
    entries = section(slacc.SLACC, "Attributes")
    assert attributes <= {name for name, (_, description) in entries.items() if description}


@pytest.mark.parametrize(
    "name", [name for name, each in DOCUMENTED.items() if name in PUBLIC or ">>>" in each.__doc__]
)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(DOCUMENTED[name]), {}, name, None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test)
    assert result.attempted > 0
    assert result.failed == 0


def test_each_module_says_what_it_is_for():
    paths = ROOT.glob("slacc/**/*.py")
    assert [path for path in paths if not ast.get_docstring(ast.parse(path.read_text()))] == []
