"""Everything public has a numpydoc docstring that names its parameters, and an example that runs."""

import doctest
import inspect
import pkgutil
import re
import typing
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from numpydoc.docscrape import NumpyDocString

DOCS = Path(__file__).parent.parent / "docs"
MODULES = "", ".design", ".gallery", ".graphs", ".graphs.stencils", ".linalg", ".models", ".plot", ".priors", ".scores"
# Users do not call these constructors.
MADE_FOR_USERS = r"Graph|Lattice|Neighbourhood|Cholesky|Regressions|Prior|FittedPrior|Update|Comparison|Globe|Kriging"


def public():
    found = {}
    for module in (pkgutil.resolve_name(f"gmrf_enkf{name}") for name in MODULES):
        for name, thing in ((name, getattr(module, name)) for name in module.__all__):
            if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, BaseException)):
                found.setdefault(thing, f"{module.__name__}.{name}")
                for key, method in inspect.getmembers(thing, inspect.isroutine) if inspect.isclass(thing) else ():
                    if issubclass(thing, plt.Axes) and hasattr(plt.Axes, key):  # matplotlib documents its own methods.
                        continue
                    if key[0] != "_" and (getattr(method, "__module__", None) or "").startswith("gmrf_enkf"):
                        found.setdefault(method, f"{module.__name__}.{name}.{key}")
    return found


PUBLIC = public()


@pytest.mark.parametrize("thing", PUBLIC, ids=PUBLIC.values())
def test_the_docstring_lists_the_parameters_and_its_example_runs(thing):
    sections = NumpyDocString(inspect.getdoc(thing))
    if not (inspect.isclass(thing) and re.fullmatch(MADE_FOR_USERS, thing.__name__)):
        entries = sections["Parameters"] or sections["Attributes"]
        listed = [name.strip(" *") for entry in entries for name in entry.name.split(",")]
        assert listed == [name for name in inspect.signature(thing).parameters if name != "self"]
        assert all(entry.desc for entry in entries) and len(str(inspect.signature(thing))) < 720
    returns = not inspect.isclass(thing) and inspect.signature(thing).return_annotation != "None"
    assert not returns or sections["Returns"] or sections["Yields"]
    example = doctest.DocTestParser().get_doctest("\n".join(sections["Examples"]), {}, PUBLIC[thing], None, 0)
    results = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert results.attempted > 1 and not results.failed


@pytest.mark.parametrize("thing", PUBLIC, ids=PUBLIC.values())
def test_an_editor_finds_the_source_and_the_type_hints(thing):
    assert re.search(rf"(class|def) {thing.__name__}\b", inspect.getsource(thing))
    assert typing.get_type_hints(thing).keys() >= inspect.get_annotations(thing).keys()


def exported():
    """Each public class and function, with the names by which users can reach it, such as "models.flat"."""
    found = {}
    for module in MODULES:
        for name in pkgutil.resolve_name(f"gmrf_enkf{module}").__all__:
            if callable(thing := pkgutil.resolve_name(f"gmrf_enkf{module}:{name}")):
                found.setdefault(thing, set()).add(f"{module}.{name}"[1:])
    return found


def test_the_sites_reference_holds_every_name_and_no_other():
    listed = set(re.findall(r"^   ([\w.]+)$", (DOCS / "reference.rst").read_text("utf-8"), re.MULTILINE))
    assert not [names for names in exported().values() if not names & listed]
    assert not listed.difference(*exported().values())


def test_the_list_by_task_holds_every_name():
    listed = set()
    for line in (DOCS / "api.md").read_text("utf-8").splitlines():
        prefix = ""  # In a row, a bare name may share the module of an earlier one: `models.car`, `icar`.
        for name in re.findall(r"`([\w.]+)[^`]*`", line):
            prefix = name.rpartition(".")[0] or prefix
            listed |= {name, name.partition(".")[0], f"{prefix}.{name}"}
    listed |= {f"graphs.{name}" for name in listed if name.startswith("stencils.")}
    assert not [names for names in exported().values() if not names & listed]
    methods = {thing.__name__ for thing in PUBLIC if thing not in exported()}
    assert not methods - {name.rpartition(".")[2] for name in listed}
