"""The examples at a small size, and every block of Python in the README and the docs."""

import io
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import gmrf_enkf as ge

ROOT = Path(__file__).parent.parent
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text("utf-8")
]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def run(monkeypatch, capsys):
    def run(script, *arguments):
        path = ROOT / "examples" / script
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        monkeypatch.syspath_prepend(path.parent)
        found = runpy.run_path(str(path), run_name="__main__")
        print(capsys.readouterr().out.encode("cp1252").decode("cp1252"), end="")  # A pipe on Windows takes no more.
        return found

    return run


def test_sea_temperature(run, capsys):
    run("sea_temperature.py")
    before, after = map(float, re.findall(r"(?:before|after) +([\d.]+)", capsys.readouterr().out))
    assert before > 1 and after < 0.25 and Path("sea_temperature.png").exists()


def test_files_come_out_as_they_went_in(run, capsys):
    run("files_to_files.py", "--steps", "2")
    before, after = map(float, re.findall(r"([\d.]+) K before, ([\d.]+)", capsys.readouterr().out)[0])
    given, found = (
        xr.load_dataset(f"files_to_files/{name}_03.nc").surface_temperature for name in ("forecast", "analysis")
    )
    assert after < 0.5 * before and (found.sizes, found.attrs, found.dtype) == (given.sizes, given.attrs, given.dtype)
    assert np.array_equal(found.isnull(), given.isnull())


def test_the_designed_neighbourhood_wins(run, capsys):
    run("design_neighbourhood.py", "--size", "36")
    output = capsys.readouterr().out
    for pattern in (r"([\d.]+) ± [\d.]+ ", r"CRPS ([\d.]+)"):
        crps = list(map(float, re.findall(pattern, output)))
        assert len(crps) == 4 and max(crps[2:]) < 0.95 * min(crps[:2])


def test_kriging_gives_the_published_trend_and_a_spherical_covariance_the_published_fit(run):
    found = run("meuse_kriging.py", "--cell", "150")
    model, published = found["model"], np.array([7.0889, -2.1319, -0.5268, -0.5383])
    assert (abs(model.coefficients - published) < 0.1 * model.coefficient_errors).all()
    assert found["rmse"] < 0.34 and 0.92 < found["coverage"] < 0.98
    exact = ge.Neighbourhood.nearest(ge.Graph.from_points(found["samples"]), 154)
    H = {"trend": np.c_[np.ones(155), found["trend"].to_numpy(float)], "space": np.eye(155)}

    def build(variance, reach, nugget):
        def spherical(a, b):
            share = np.minimum(np.linalg.norm(a - b, axis=1) / reach, 1)
            return variance * (1 - 1.5 * share + 0.5 * share**3)

        field = ge.models.stack({"trend": ge.models.flat(4), "space": ge.POMM.from_covariance(exact, spherical)})
        return field, ge.Observation(found["log_zinc"], H, variance=nugget)

    start = {"variance": 0.1, "reach": 800, "nugget": 0.05}
    fitted = ge.fit(build, start, dict.fromkeys(start, (0, None)))
    assert [*fitted.parameters.values()] == pytest.approx((0.1349, 876.58, 0.0551), rel=0.01)
    assert fitted.posterior.mean[:4] == pytest.approx(published, rel=0.001)


def test_smoothed_death_rates_foretell_the_next_period(run):
    found = run("sids_counties.py")
    rmse = found["rmse"]
    assert rmse["without the covariate"] < 0.75 * rmse["raw"] and rmse["smoothed"] < rmse["raw"]
    assert found["found"].converged and found["slope"] > 4 * found["error"]


def test_an_archive_helps_five_members(run):
    found = run("small_ensemble.py", "--trials", "4")
    assert found["with_archive"] < 0.9 * found["without"]


def test_the_water_network_keeps_its_water(run):
    found = run("water_network.py")
    assert all(found["after"][name] < 0.5 * found["before"][name] for name in ("head", "flow"))
    assert found["imbalance"] < 0.01


def test_a_design_along_the_river_wins(run):
    found = run("river_network.py", "--size", "400")
    assert found["own"] < 0.95 * found["default"] and found["found"]["1 downstream"].fill == 2 * 400 - 1


@pytest.mark.parametrize(
    "command",
    [
        "us_states.py --trials 5",
        "sphere_stations.py --size 1000",
        "shallow_water.py --size 16 --steps 8",
        "peninsula.py --size 21",
        "weekly_counts.py --weeks 12",
        "orca_ocean.py --members 8",
        "darcy_wells.py --size 16 --members 40",
    ],
)
def test_examples_that_cut_the_error(command, run, capsys):
    run(*command.split())
    pairs = re.findall(r"([\d.]+) \w* ?before, ([\d.]+)", capsys.readouterr().out)
    assert pairs and all(float(after) < 0.75 * float(before) for before, after in pairs)


@pytest.mark.parametrize(
    ("command", "figures"),
    [
        ("sparsity_tour.py --size 20", 1),
        ("paper/linear.py --size 6 --runs 2", 6),
        ("paper/nonlinear.py --size 6 --runs 2", 6),
        ("paper/timing.py --size 4", 1),
    ],
)
def test_examples_that_draw(command, figures, run):
    run(*command.split())
    assert len(list(Path().rglob("*.png"))) == figures


def test_the_serial_rival_is_the_kalman_filter_without_localisation(run, rng):
    members, H, y = rng.standard_normal((20, 12)), rng.random((4, 12)), rng.standard_normal(4)
    found = run("benchmarks/serial_filter.py")["analyse"](ge.lattice((3, 4)), members, ge.Observation(y, H, std=1), 500)
    P, mean = np.cov(members.T), members.mean(axis=0)
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(4))
    assert np.allclose(found.mean(axis=0), mean + gain @ (y - H @ mean), atol=1e-4)
    assert np.allclose(np.cov(found.T), P - gain @ H @ P, atol=1e-4)


def test_the_dask_example():
    command = [sys.executable, ROOT / "examples" / "dask_cluster.py", "--size", "10"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.endswith("result: 0.0\n")


@pytest.mark.filterwarnings("ignore:Observation 2 is -999")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_the_manual_runs_on_a_windows_pipe(page, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    namespace = {"__name__": "manual"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
    assert "ge" in namespace


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_no_table_is_empty_or_ragged_and_no_link_is_dead(page):
    text = page.read_text("utf-8")
    assert not re.search(r"<!-- table: \w+ -->\n(?!\|)", text)
    for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        rows = table.splitlines()
        assert len(rows) > 2 and len({row.count("|") for row in rows}) == 1, rows[0]
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_each_benchmark_table_has_one_place_in_the_manual():
    def names(pattern, files):
        return sorted(name for file in ROOT.glob(files) for name in re.findall(pattern, file.read_text("utf-8")))

    assert names(r'with table\("(\w+)"', "examples/**/*.py") == names(r"<!-- table: (\w+) -->", "docs/*.md") != []


def test_a_benchmark_replaces_its_own_table_alone(run, tmp_path):
    table = run("benchmarks/tables.py", "--write")["table"]
    table.__wrapped__.__globals__["DOCS"], page = tmp_path, tmp_path / "page.md"
    page.write_text("<!-- table: a -->\n| old |\n|---|\n| 1 |\n\n| other |\n")
    with table("a", "x", "y") as row:
        row("new", 0.12345)
    assert page.read_text() == "<!-- table: a -->\n| x | y |\n|---|---|\n| new | 0.123 |\n\n| other |\n"
