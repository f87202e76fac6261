"""networkx for type hints. Importing it is slow, so that waits until someone asks for them."""

import importlib
from typing import TYPE_CHECKING, Any


class _Networkx:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools that walk through a module ask for such names.
            raise AttributeError(name)
        return getattr(importlib.import_module("networkx"), name)


if TYPE_CHECKING:
    import networkx as nx
else:
    nx = _Networkx()

__all__ = ["nx"]
