"""The package as a whole: its imports and its cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gmrf_enkf

ROOT = Path(gmrf_enkf.__file__).parent


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, **options)


def test_slow_and_optional_packages_are_imported_only_when_used():
    loaded = python("import sys, gmrf_enkf; print(*sys.modules)").stdout.split()
    # networkx itself is there as a lazy stand-in, so look for what it would import.
    assert not {"matplotlib", "networkx.classes", "xarray", "distributed", "h5py"} & set(loaded)


def test_an_install_that_cannot_be_written_to_works_and_announces_compilation(tmp_path):
    # Files in the place of the cache folders stop even an administrator from writing there.
    copy = shutil.copytree(ROOT, tmp_path / "gmrf_enkf", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [copy, *filter(Path.is_dir, copy.rglob("*"))]:
        (folder / "__pycache__").touch()
    (tmp_path / "blocked").touch()
    environment = {**os.environ, "NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path / "blocked")}
    code = "import gmrf_enkf as ge; print(ge.__file__, ge.Neighbourhood.nearest(ge.lattice(3), 1).parents(0))"
    result = python(code, cwd=tmp_path, env=environment)
    assert "[(1,)]" in result.stdout and str(copy) in result.stdout
    assert result.stderr.count("compiling kernels") == 1


def test_a_cached_kernel_is_reused_until_a_kernel_in_another_file_changes(tmp_path):
    copy = shutil.copytree(ROOT, tmp_path / "gmrf_enkf", ignore=shutil.ignore_patterns("__pycache__"))
    head = "from gmrf_enkf._runtime._compile import kernel\n"
    (copy / "outer.py").write_text(f"{head}from gmrf_enkf.inner import g\n@kernel\ndef f():\n    return g()\n")
    found = []
    for value in (1, 1, 22):
        (copy / "inner.py").write_text(f"{head}@kernel\ndef g():\n    return {value}\n")
        result = python("from gmrf_enkf.outer import f; print(f())", cwd=tmp_path)
        found.append((int(result.stdout), "compiling" in result.stderr))
    assert found == [(1, True), (1, False), (22, True)]


def test_a_cached_kernel_of_another_signature_is_never_run(tmp_path):
    """Two processes that compile at once can leave each signature's entry pointing at the other's file."""
    source = "from gmrf_enkf._runtime._compile import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
    (tmp_path / "toy.py").write_text(source)
    options = {"cwd": tmp_path, "env": {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}}
    python("import toy; toy.twice(1), toy.twice(1.5)", **options)
    of_integers, of_floats = sorted(tmp_path.rglob("toy.twice*.nbc"))
    of_integers.replace(of_floats)
    assert float(python("import toy; print(toy.twice(1.75))", **options).stdout) == 3.5


def test_running_without_the_compiler_is_refused_clearly():
    with pytest.raises(subprocess.CalledProcessError) as caught:
        python("import gmrf_enkf", env={**os.environ, "NUMBA_DISABLE_JIT": "1"})
    assert "cannot run with NUMBA_DISABLE_JIT" in caught.value.stderr
