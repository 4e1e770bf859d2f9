"""The API reference is generated from the docstrings, so these keep it complete.

pytest runs the examples themselves, as doctests.
"""

import ast
import functools
import inspect
import pkgutil
import pydoc
import re
from pathlib import Path

import griffe
import pytest

import drmcvx as drm
from drmcvx.utils.formatting import Result

ROOT = Path(__file__).parent.parent
PAGES = sorted((ROOT / "docs" / "api").glob("*.md"))
LISTED = [
    pkgutil.resolve_name(name)
    for path in PAGES
    for name in re.findall(r"^::: (\S+)", path.read_text(encoding="utf-8"), re.M)
]
CLASSES = [item for item in LISTED if inspect.isclass(item)]
MADE_BY_USERS = [drm.DRM, drm.Design, drm.LinearHypothesis]


def methods_of(kind):
    """Return a class's own public methods, but for the three that `Result` documents for every result."""
    names = [name for name in vars(kind) if name[0] != "_" and (kind is Result or name not in vars(Result))]
    members = [getattr(kind, name) for name in names]
    return [member for member in members if inspect.isfunction(member) or inspect.ismethod(member)]


FUNCTIONS = [item for item in LISTED if inspect.isfunction(item)]
FUNCTIONS += [method for kind in CLASSES for method in methods_of(kind)]


@functools.cache
def package():
    extensions = griffe.load_extensions(str(ROOT / ".ci" / "defaults.py"))
    return griffe.load("drmcvx", search_paths=[ROOT], extensions=extensions)


def sections_of(item):
    """Return the sections of a docstring by kind, as the site's generator reads them."""
    docstring = package()[f"{item.__module__.removeprefix('drmcvx.')}.{item.__qualname__}"].docstring
    return {section.kind.value: section.value for section in docstring.parse("numpy", warnings=False)}


def name_of(item):
    return item.__qualname__


def test_the_reference_lists_every_exported_name():
    modules = [drm, drm.plots, drm.report, drm.testing]
    exported = [getattr(module, name) for module in modules for name in module.__all__]
    assert [item for item in exported if item not in LISTED] == []


def test_the_reference_lists_every_class_of_ours_that_is_returned():
    source = "".join(path.read_text(encoding="utf-8") for path in Path(drm.__file__).parent.rglob("*.py"))
    ours = set(re.findall(r"^class (\w+)", source, re.M))
    annotations = " ".join(str(inspect.signature(function).return_annotation) for function in FUNCTIONS)
    returned = ours & set(re.findall(r"\w+", annotations))
    # `Samples` is to its user a mapping of arrays, as `read_samples` says.
    assert returned - {kind.__name__ for kind in CLASSES} <= {"Samples"}


@pytest.mark.parametrize("item", FUNCTIONS + MADE_BY_USERS, ids=name_of)
def test_each_parameter_is_described(item):
    described = [entry.name for entry in sections_of(item).get("parameters", []) if entry.description]
    taken = [name for name in inspect.signature(item).parameters if name != "self"]
    assert sorted(described) == sorted(taken)


@pytest.mark.parametrize("item", FUNCTIONS + MADE_BY_USERS, ids=name_of)
def test_each_default_shown_is_the_true_one(item):
    parameters = inspect.signature(item).parameters
    for entry in sections_of(item).get("parameters", []):
        if entry.value is not None:
            assert ast.literal_eval(str(entry.value)) == parameters[entry.name].default, entry.name


@pytest.mark.parametrize("function", FUNCTIONS, ids=name_of)
def test_each_result_is_described(function):
    sections = sections_of(function)
    (result,) = sections.get("returns") or sections["yields"]
    assert result.description


@pytest.mark.parametrize("item", FUNCTIONS + CLASSES, ids=name_of)
def test_each_has_an_example(item):
    assert ">>>" in item.__doc__.partition("Examples\n")[2]


@pytest.mark.parametrize("kind", CLASSES, ids=name_of)
def test_each_attribute_is_described(kind):
    fields = [name for name in inspect.get_annotations(kind) if name[0] != "_"]
    assert [name for name in fields if not re.search(rf"\b{name}\b", kind.__doc__)] == []
    properties = {name: item for name, item in vars(kind).items() if isinstance(item, property)}
    assert [name for name, item in properties.items() if name[0] != "_" and not item.__doc__] == []


@pytest.mark.parametrize("item", LISTED, ids=name_of)
def test_help_shows_each_signature(item):
    """`inspect.signature` raises NameError for an unquoted annotation that names a TYPE_CHECKING import."""
    help_text = pydoc.render_doc(item, renderer=pydoc.plaintext)
    members = inspect.getmembers(item, inspect.isfunction) if inspect.isclass(item) else [("", item)]
    for name, function in members:
        if not name.startswith("_"):
            assert all(parameter in help_text for parameter in inspect.signature(function).parameters)
