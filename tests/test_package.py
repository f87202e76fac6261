"""The package as a whole: its layers, its imports, and its cache."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gmrf_enkf

ROOT = Path(gmrf_enkf.__file__).parent
BELOW = {"graphs": set(), "linalg": set(), "scores": set(), "gaussian": {"graphs", "linalg"}}
BELOW["filtering"] = BELOW["gaussian"] | {"gaussian"}
BELOW["gallery"] = BELOW["plot"] = BELOW["filtering"] | {"filtering", "scores"}


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, **options)


@pytest.mark.parametrize("layer", BELOW)
def test_imports_follow_the_layers(layer):
    names = set()
    for path in [*ROOT.glob(f"{layer}/*.py"), *ROOT.glob(f"{layer}.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gmrf_enkf"):
                names.update(f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)
    assert names and names & BELOW.keys() <= BELOW[layer] | {layer}


def test_slow_and_optional_packages_are_imported_only_when_used():
    loaded = python("import sys, gmrf_enkf; print(*sys.modules)").stdout.split()
    assert not {"matplotlib", "networkx", "xarray", "distributed", "h5py"} & set(loaded)


def test_an_install_that_cannot_be_written_to_works_and_announces_compilation(tmp_path):
    # Files in the place of the cache folders stop even an administrator from writing there.
    copy = shutil.copytree(ROOT, tmp_path / "gmrf_enkf", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [copy, *filter(Path.is_dir, copy.iterdir())]:
        (folder / "__pycache__").touch()
    (tmp_path / "blocked").touch()
    environment = {**os.environ, "NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path / "blocked")}
    code = "import gmrf_enkf as ge; print(ge.__file__, ge.Neighbourhood.nearest(ge.lattice(3), 1).parents(0))"
    result = python(code, cwd=tmp_path, env=environment)
    assert "[(1,)]" in result.stdout and str(copy) in result.stdout
    assert result.stderr.count("compiling kernels") == 1
