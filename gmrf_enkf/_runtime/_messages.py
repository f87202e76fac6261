"""Messages to the user: progress bars and warnings."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(wanted: bool, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a progress bar. The bar appears after a second, on a terminal or in a notebook."""
    if not wanted or not ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())):
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit, delay=1, leave=False) as shown:
        yield shown.update


# ----------------------------------------------------------------------------------------------------------------------
# Warnings that point at the user's own line.


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points at the first caller outside this package."""
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gmrf_enkf."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
