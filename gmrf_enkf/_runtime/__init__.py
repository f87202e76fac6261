"""How work is run, whatever the work is.

`_compile` turns a function into a cached numba kernel. `_threads` runs kernels side by side, and `_executors` sends
tasks to the user's pool or cluster. Before a large job starts, `_memory` refuses it if it cannot fit. `_messages`
shows warnings and progress, and `_pickling` stores public objects under their public names.
"""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    import networkx as nx
else:
    nx = lazy_loader.load("networkx")  # It is slow to import, and a lattice never needs it.

__all__ = ["nx"]
