"""Loading the pickles of earlier formats. Each migration leads to the next format.

Formats 1 and 2 named private files and held private state. Each such file is kept importable, and answers with a public
class or with an inert stand-in. The public class then hands its old state to a function here, which takes out what was
private and returns the value of format 3. From format 3 on, a pickle holds only public names.
"""

import functools
import pkgutil
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrf_enkf._arrays import Bools, Floats
from gmrf_enkf._domains._composite import Variables
from gmrf_enkf._domains._grid import Grid, Places
from gmrf_enkf._labels._axes import axes_from
from gmrf_enkf._regression._models import Parameters
from gmrf_enkf._runtime._pickling import FROM_FORMAT_3, MIGRATIONS
from gmrf_enkf.fields._sequential import Sequential
from gmrf_enkf.graphs._graph import Graph, domain_of, graph_of, plain_domain
from gmrf_enkf.graphs._neighbourhood import structure_of
from gmrf_enkf.observations._observation import gaussian_parts

State = dict[str, Any]

# The files that pickles of the formats 1 and 2 name, each with the names that it no longer holds. A file that exists
# today must not define any of its listed names anew, since an old pickle would then find the wrong class.
_OLD_FILES = {
    "_threads": "Memo",
    "design._comparison": "Comparison Design",
    "filtering._block": "Block",
    "gallery._chaos": "_Flow _kuramoto _lorenz",
    "gallery._data": "Snapshots",
    "gallery._problems": "Problem _add_arctan _apply_transition _persist _runge_kutta",
    "gaussian": "",
    "gaussian._adaptive": "AdaptivePrior Level _Learnt",
    "gaussian._designs": "Comparison Design",
    "gaussian._gmrf": "GMRF",
    "gaussian._noise": "Noise",
    "gaussian._observation": "Observation",
    "gaussian._pomm": "POMM",
    "gaussian._priors": "ConjugatePrior _Given",
    "gaussian._regressions": "Regressions",
    "graphs._blocks": "BlockSets",
    "graphs._graph": "Kinds",
    "graphs._lattice": "Lattice",
    "graphs._mesh": "Mesh",
    "graphs._neighbourhood": "Measure",
    "graphs._parents": "Dag",
    "graphs._places": "Places",
    "graphs._tiles": "Tiles",
    "graphs._variables": "Variables",
    "labelled": "",
    "labelled._axes": "Axis Frames",
    "labelled._containers": "Labelled",
    "labelled._observed": "Mask",
    "labelled._predictions": "Predictor",
    "linalg._symbolic": "Layout Supernodes Symbolic",
    "observations._noise": "Noise",
    "priors._adaptive": "AdaptivePrior Level _Learnt",
    "priors._marks": "Marks",
    "priors._priors": "ConjugatePrior _Given",
    "priors._regressions": "Regressions",
}
# The private named tuples among those, and the gallery's private functions with the models that they were.
_TUPLES = "Axis Dag Kinds Labelled Layout Mask Measure Noise Places Predictor Supernodes _Learnt"
_FORECASTS = {
    "_add_arctan": ("arctan",),
    "_apply_transition": ("linear",),
    "_kuramoto": ("Kuramoto-Sivashinsky",),
    "_lorenz": ("Lorenz-96",),
    "_persist": ("persistence",),
    "_runge_kutta": ("Lorenz-96", 8.0),
}


class _OldTuple(tuple[Any, ...]):
    """The stand-in for a private named tuple, which comes back as a plain tuple."""

    def __new__(cls, *fields: Any) -> Any:
        return fields


class _OldFrames(tuple[Any, ...]):
    """The stand-in for the frames of several variables, which were a tuple with a dict as its attribute."""

    by_name: State


class _OldRecord:
    """The stand-in for any other private object, which comes back as its attributes."""


class _OldFlow:
    """The stand-in for the model of turbulence, which was pickled with the side of its lattice."""

    size: int

    def __call__(self, states: Floats, t: int) -> Floats:
        return _forecast("turbulence", self.size)(states, t)


def _forecast(*model: Any) -> Callable[..., Floats]:
    """Return the gallery's model with this name and these parameters."""
    from gmrf_enkf.gallery._dynamics import Forecast

    return Forecast(*model)


def _lattice(
    mask: Bools, periodic: Any, spacing: Any, source: Any = (), edited: Any = None, places: Any = None
) -> Graph:
    """Make a lattice from the arguments with which the formats 1 and 2 called its class."""
    places = places and Places(places[0], places[1], axes_from(places[2]))
    return graph_of(Grid(mask, periodic, spacing, axes_from(source), edited, places))


def _variables(parts: State) -> Graph:
    """Make a graph of several variables from the argument with which format 2 called its class."""
    return graph_of(Variables({name: part and domain_of(part) for name, part in parts.items()}))


_STAND_INS = {
    **dict.fromkeys(_TUPLES.split(), _OldTuple),
    **dict.fromkeys(["Marks", "Memo", "Symbolic", "_Given"], _OldRecord),
    **{"Frames": _OldFrames, "_Flow": _OldFlow, "Lattice": _lattice, "Mesh": Graph, "Variables": _variables},
}


def _old_name(names: list[str], name: str) -> Any:
    """Return what a name in an old file stands for today: a model, a stand-in or a public class."""
    if name not in names:
        raise AttributeError(name)
    if name in _FORECASTS:
        return _forecast(*_FORECASTS[name])
    homes = (pkgutil.resolve_name(f"gmrf_enkf{home}") for home in ("", ".priors", ".design", ".graphs", ".gallery"))
    return _STAND_INS.get(name) or next(getattr(home, name) for home in homes if name in home.__all__)


def _take(old: State, names: str) -> State:
    """Remove private attributes from an old state, and return them by their names without the underscore.

    An attribute that the old format did not have is None.
    """
    return {name: old.pop(f"_{name}", None) for name in names.split()}


def _frame(frame: Any) -> Any:
    """Return an old frame as plain axes, or as a dict of those by variable."""
    return frame.by_name if isinstance(frame, _OldFrames) else frame or ()


def _graph(graph: Graph, old: State) -> State:
    if "_lengths" not in old:  # A lattice has been made already, and lacks only its weights.
        return {**plain_domain(domain_of(graph), graph_of), **_take(old, "weights")}
    new = _take(old, "lengths labels coordinates spherical periods source dimensions weights size columns memo")
    cells = _take(old, "simplices quads") if "_simplices" in old else {}
    return {**new, **cells, "source": new["source"] or (), "dimensions": new["dimensions"] or ()}


def _neighbourhood(_: Any, old: State) -> State:
    new = _take(old, "graph whole dag measure taught memo")
    new["start"], new["parents"], new["order"] = new["dag"]
    new["detours"], new["scales"] = new["measure"] or (None, None)
    return {**new, "training": new["taught"] or (0, frozenset())}


def _observation(_: Any, old: State) -> State:
    new = _take(old, "values H noise numbers missing variable nodes columns as_state predictor origin memo")
    H, nodes = (sp.csr_array((len(new["values"]), 0)), new["nodes"]) if new["H"] is None else (new["H"], None)
    new["mask"], new["nodes"] = (nodes, None) if isinstance(nodes, tuple) else (None, nodes)
    new["origin"] = None if new["origin"] is None else gaussian_parts(new["origin"])[0].plain()
    return {**new, "data": (new["values"], H, new["noise"], new["numbers"], new["missing"])}


def _gmrf(_: Any, old: State) -> State:
    new = _take(old, "graph mean precision ordering constraints frame memo")
    return {**new, "frame": _frame(new["frame"])}


def _pomm(_: Any, old: State) -> State:
    """Migrate a `POMM`, whose arrays were stored by the kernels' rows and not by node."""
    new = {**_gmrf(None, old), **_take(old, "neighbourhood eta weights phi places")}
    model = Sequential(structure_of(new["neighbourhood"]), Parameters(new["eta"], new["weights"], new["phi"]))
    by_node = {"intercepts": new["eta"][model.row_of_node], "conditional_variances": new["phi"][model.row_of_node]}
    return {**new, **by_node, "weights": model.weights()}


def _cholesky(_: Any, old: State) -> State:
    new = _take(old, "symbolic nodes values source")
    return {**vars(new["symbolic"]), "panels": new["values"], "rows": new["source"] or ()}


def _regressions(_: Any, old: State) -> State:
    new = _take(old, "neighbourhood data settings offset scale leave_out memo")
    settings = new["settings"]
    vectors = None
    if isinstance(settings, _OldRecord):
        by_row = {**_take(own := vars(settings), "zeta sigma"), "alpha": own["alpha"], "last_pivots": own["_last"]}
    else:
        if len(settings) == 5:  # Format 1 had no nuggets, and no nine settings for the parents in other variables.
            points, vectors, of_row, alpha, _ = settings
            settings = points, None, np.insert(vectors, [9] * 9, 0.0, axis=1), of_row, alpha, np.zeros(len(alpha))
        points, _, vectors, of_row, alpha, nuggets, *_ = settings
        by_row = {"points": points, "of_row": of_row, "alpha": alpha, "nuggets": nuggets}
    order = structure_of(new["neighbourhood"]).rows().order
    return {**new, "order": order, "vectors": vectors, "by_row": {**by_row, "data": new["data"]}}


def _enkf(_: Any, old: State) -> State:
    new = _take(old, "designed graph neighbourhood bounds own_rounds memo")
    tol = 0.1 if new["own_rounds"] and old["gibbs_tol"] == 0.1 else None  # the one setting that left no trace if given
    on = new["neighbourhood"] if new["designed"] else new["graph"] or new["neighbourhood"].graph
    return {"on": on, "bounds": new["bounds"], "method": None, "defaults": (new["own_rounds"], tol)}


def _diagnostics(_: Any, old: State) -> State:
    old.setdefault("variables", {})
    return {}


def _problem(_: Any, old: State) -> State:
    from gmrf_enkf.gallery._dynamics import Forecast

    forecast = old.pop("forecast")
    if isinstance(forecast, functools.partial) and isinstance(forecast.func, Forecast):
        return {"forecast": (forecast.func.name, *forecast.args)}
    return {"forecast": ("turbulence", forecast.size) if isinstance(forecast, _OldFlow) else forecast}


def _named_settings(value: State) -> State:
    """Migrate `Regressions` from format 3, which packed each level's settings into one vector.

    In that vector, a variable's position was its number modulo 8.
    """
    if value["vectors"] is None:
        return {**value, "by_level": None}
    index = structure_of(value["neighbourhood"]).domain.variable_index()
    axes = value["by_row"]["points"].shape[1]
    names = "strength", "correlated", "rate", "polynomial", "exponent", "others", "metric", "ridges"
    fields = dict(zip(names, np.split(value["vectors"].T.copy(), [1, 2, 3, 9, 10, 18, 18 + axes**2]), strict=True))
    fields["others"] = fields["others"][np.arange(len(index.names) if index else 0) % 8]
    return {**value, "by_level": fields}


FROM_FORMAT_3.update(Regressions=_named_settings)
MIGRATIONS.update(
    Cholesky=_cholesky,
    Design=lambda _, old: _take(old, "scores"),
    Diagnostics=_diagnostics,
    EnKF=_enkf,
    GMRF=_gmrf,
    Graph=_graph,
    LETKF=lambda _, old: _take(old, "points period global"),
    Neighbourhood=_neighbourhood,
    Observation=_observation,
    POMM=_pomm,
    Problem=_problem,
    Regressions=_regressions,
)
for _file, _names in _OLD_FILES.items():
    _module = sys.modules.setdefault(f"gmrf_enkf.{_file}", ModuleType(f"gmrf_enkf.{_file}"))
    vars(_module)["__getattr__"] = functools.partial(_old_name, _names.split())
