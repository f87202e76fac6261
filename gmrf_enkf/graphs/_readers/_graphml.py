"""What lets a networkx graph go through GraphML, which holds only numbers and text, and come back as it was."""

import ast
import contextlib
import sys
from collections.abc import Hashable
from typing import Any

import networkx as nx

LITERAL_LABELS = "literal_labels"  # the graph's attribute which says that labels like "7" were numbers or tuples
_TUPLES = (
    "shape",
    "periodic",
    "spacing",
    "periods",
    "masked_places",
    "simplices",
    "quads",
    "variables",
    "factors",
    "axes",
    "dimensions",
    "weights",
    "unstructured",
    "faces",
    "copies",
    LITERAL_LABELS,
)


class _WrittenAsText(type):
    """The GraphML writer looks a value's type up in a dict, which lacks tuples and has no hook for other types.

    Yet "pos" must stay a tuple, for networkx's drawing. So this type answers that one lookup as `str` would. To all
    other code it is itself, and networkx is left as it is.
    """

    def __hash__(cls) -> int:
        return hash(str)

    def __eq__(cls, other: object) -> bool:
        asker = sys._getframe(1).f_globals.get("__name__")
        return cls is other or (other is str and asker == nx.readwrite.graphml.__name__)


class Numbers(tuple[Any, ...], metaclass=_WrittenAsText):
    """A tuple that GraphML writes as text. It is pickled as a plain one, so that stored graphs do not need us."""

    __slots__ = ()

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return tuple, (tuple(self),)

    def __deepcopy__(self, memo: Any) -> "Numbers":
        return self


def _literal(text: Any) -> Any:
    """The number or the tuple that a text spells, or else the text."""
    if isinstance(text, str) and text[:1] in tuple("(-.0123456789"):
        with contextlib.suppress(ValueError, SyntaxError, TypeError):
            value = ast.literal_eval(text)
            hash(value)
            return value
    return text


def labels_are_literal(labels: list[Hashable]) -> bool:
    """Whether some labels are no text, and reading them back would spoil none that is."""
    texts = [label for label in labels if isinstance(label, str)]
    return len(texts) < len(labels) and all(_literal(text) is text for text in texts)


def from_text(g: nx.Graph) -> nx.Graph:
    """The graph as it was before a file turned its tuples into text. Any other graph is returned as it is."""
    if not isinstance(g, nx.Graph):
        raise TypeError(f"Expected a networkx graph, not {type(g).__name__}")
    textual = [
        key for key in _TUPLES if isinstance(_literal(g.graph.get(key)), tuple) and isinstance(g.graph[key], str)
    ]
    if not textual and not any(isinstance(position, str) for _, position in g.nodes(data="pos")):
        return g
    g = nx.relabel_nodes(g, _literal) if {"shape", LITERAL_LABELS} & set(textual) else g.copy()
    g.graph.update({key: _literal(g.graph[key]) for key in textual})
    for _, attributes in g.nodes(data=True):
        if "pos" in attributes:
            attributes["pos"] = _literal(attributes["pos"])
    return g
