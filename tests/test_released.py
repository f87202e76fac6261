"""A program written against a release keeps working. `released.txt` lists its names, and lines are only ever added."""

import inspect
import math
import pkgutil
from pathlib import Path

import pytest

import gmrf_enkf as ge

LINES = Path(__file__).with_name("released.txt").read_text("utf-8").splitlines()
# The library chooses these when they are left out. A value that a user gives keeps its meaning.
CHOSEN = {"gibbs_iterations", "gibbs_tol", "inflation", "variables"}


def parameters_of(text):
    return inspect.signature(eval(f"lambda {text}: None", {"inf": math.inf, "nan": math.nan})).parameters


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.partition("(")[0])
def test_a_released_name_can_be_called_as_it_was(line):
    name, bracket, rest = line.partition("(")
    found = pkgutil.resolve_name(f"gmrf_enkf.{name}")
    if not bracket:
        return
    then = parameters_of(rest[:-1])
    now = {key: value for key, value in inspect.signature(found).parameters.items() if key != "self"}
    positional = [key for key, value in then.items() if value.kind is value.POSITIONAL_OR_KEYWORD]
    assert list(now)[: len(positional)] == positional
    for key, old in then.items():
        assert now[key].kind is old.kind
        assert old.default is old.empty or repr(now[key].default) == repr(old.default) or key in CHOSEN
    assert all(new.default is not new.empty for key, new in now.items() if key not in then)
    if inspect.isclass(found) and issubclass(found, tuple):
        assert found._fields == tuple(then)


def test_released_results_keep_their_types():
    graph = ge.lattice((3, 3))
    ten = ge.Neighbourhood.from_stencil(graph, ge.stencils.TEN)
    assert ten.bounds()._fields == ("entries", "bandwidth")
    assert ge.Block().blocks(graph)[0]._fields == ("C", "D", "E")
    assert isinstance(ge.compare({"ten": ten}), dict) and len(ge.compare({"ten": ten})["ten"]) == 5
    assert isinstance(ge.AdaptivePrior().fit(ten, ge.gallery.paper_fields(3, 9, rng=0)), ge.gaussian.Regressions)
    assert issubclass(ge.NotPositiveDefiniteError, ValueError) and issubclass(ge.TooLargeError, MemoryError)
