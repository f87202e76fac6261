"""What users pickled with any release loads whole, and today's pickles name nothing private."""

import copy
import io
import lzma
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import samples

import gmrf_enkf as ge
from gmrf_enkf._runtime import _pickling

FILES = sorted(Path(__file__).with_name("stored").glob("*.xz"))
STORED = {path.name.split(".")[0]: pickle.loads(lzma.decompress(path.read_bytes())) for path in FILES}


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("gmrf_enkf") or ("._" not in module and name[0] != "_"), (module, name)
        found = super().find_class(module, name)
        return (lambda path: self.find_class(*path.split(":"))) if name == "resolve_name" else found


def assert_described_as(thing, expected):
    with warnings.catch_warnings(action="ignore"):
        found = samples.describe(thing)
    for now, then in zip(found, expected, strict=True):
        if then is None or isinstance(then, str):
            assert now == then
        else:
            np.testing.assert_allclose(now, then, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(("version", "name"), [(key, name) for key in STORED for name in STORED[key]["objects"]])
def test_a_stored_object_loads_whole_and_is_stored_again_under_public_names(version, name):
    thing, expected = pickle.loads(STORED[version]["objects"][name]), STORED[version]["expected"][name]
    for each in (thing, PublicOnly(io.BytesIO(pickle.dumps(thing))).load(), copy.deepcopy(thing), copy.copy(thing)):
        assert_described_as(each, expected)


def test_there_are_samples_of_every_format():
    assert list(STORED) == [f"version{number + 1}" for number in range(_pickling.VERSION)]


@pytest.mark.parametrize(("version", "name"), [("version1", "observation"), ("version2", "labelled mask")])
def test_an_old_pickle_loads_before_the_package_is_imported(version, name):
    command = [sys.executable, "-c", "import pickle, sys; print(pickle.load(sys.stdin.buffer))"]
    assert b"Observation of" in subprocess.check_output(command, input=STORED[version]["objects"][name])


@pytest.mark.parametrize("thing", [ge.lattice(3), ge.Whitened(), ge.EnKF(ge.lattice(3)), ge.Tiles(3, 1)], ids=type)
def test_a_pickle_from_a_newer_release_is_refused(thing, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(_pickling, "VERSION", _pickling.VERSION + 1)
        stored = pickle.dumps(thing)
    with pytest.raises(pickle.UnpicklingError, match=r"newer release.*Upgrade"):
        pickle.loads(stored)


def test_settings_keep_their_meaning():
    old, tiled = (pickle.loads(STORED["version2"]["objects"][name]) for name in ("paper's filter", "bounded filter"))
    assert (old.gibbs_iterations, old.gibbs_tol, old.executor) == (3, 1e-6, None)
    with pytest.raises(ValueError, match="outside the bounds"):
        tiled.analyse(np.full((3, len(tiled.graph)), 51.0), None)
    bent, members = pickle.loads(STORED["version2"]["objects"]["non-linear"]), np.eye(8, 29)
    assert ge.EnKF(samples.water()).analyse(members, bent, rng=0).diagnostics.observations == 2


def test_objects_that_share_a_graph_still_do():
    grid = ge.lattice((3, 3))
    design = ge.Neighbourhood.nearest(grid, 2)
    enkf, field = ge.EnKF(design), ge.POMM(design, 0, np.zeros((9, 9)), 1)
    for objects in (both := (grid, design, enkf, field), pickle.loads(pickle.dumps(both))):
        assert all(each.graph is objects[0] for each in objects[1:])
        assert all(each.neighbourhood is objects[1] for each in objects[2:])


def test_graphml_is_written_and_networkx_is_left_as_it_is():
    g = ge.lattice((2, 3)).to_networkx()
    assert ge.Graph.from_networkx(nx.parse_graphml("".join(nx.generate_graphml(g)))).shape == (2, 3)
    assert nx.readwrite.graphml.GraphML.construct_types.__module__.startswith("networkx")
    assert isinstance(g.nodes[0, 1]["pos"], tuple) and {str: 1}.get(type(g.nodes[0, 1]["pos"])) is None
    pickle._Pickler(file := io.BytesIO()).dump(g)  # It looks types up in a dict too, as joblib's does.
    assert pickle.loads(file.getvalue()).nodes[0, 1]["pos"] == (0, 1)


def test_statistical_models_are_stored_under_public_names():
    seasons = ge.models.separable(ge.models.random_walk(2), ge.models.icar(nx.path_graph("ab")))
    obs = ge.Observation.poisson([3, 9, 4, 5], {"level": np.ones(4), "seasons": np.eye(4)}, exposure=2)

    def build(std):
        return ge.models.stack({"level": ge.models.iid(1, std), "seasons": seasons}), obs

    found = ge.fit(build, {"std": 1.0})
    loaded, (model, counts) = PublicOnly(io.BytesIO(pickle.dumps((found, build(**found.parameters))))).load()
    assert repr(loaded) == repr(found) and model.log_evidence(counts) == found.log_evidence
    np.testing.assert_allclose(loaded.posterior.variances(), found.posterior.variances())
