"""How public objects are pickled: under their public names, with a version number and plain state."""

import copyreg
import functools
import pickle
import pkgutil
import sys
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

VERSION = 5
_STAMP, _VALUE = "gmrf_enkf format", "gmrf_enkf value"
_NEW = vars(copyreg)["__newobj__"]

# For each class by name, what turns the state of an unstamped pickle into today's. `gmrf_enkf._stored` fills it.
MIGRATIONS: dict[str, Callable[[Any, dict[str, Any]], dict[str, Any]]] = {}
# Likewise, what turns the value that `_saved` gave in format 3 into today's.
FROM_FORMAT_3: dict[str, Callable[[dict[str, Any]], dict[str, Any]]] = {}


def publish(module: str) -> None:
    """Make pickles use a module's name for all in its `__all__`, so that private files may move.

    A class keeps its `__module__`, since `inspect` and `typing` find its source and its type hints by that.
    """
    for name in sys.modules[module].__all__:
        value = getattr(sys.modules[module], name)
        if isinstance(value, type):
            copyreg.pickle(value, functools.partial(_reduced, f"{module}:{name}"))
        elif callable(value):
            value.__module__ = module


class _PublicName(NamedTuple):
    """A stand-in that is unpickled as the class that it names."""

    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.name,)


class _New(NamedTuple):
    """A class's `__new__`, found by the class's public name. `copy` calls it, and a pickle holds its equivalent."""

    name: str

    def __call__(self, *arguments: Any) -> Any:
        return _NEW(pkgutil.resolve_name(self.name), *arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial, (_NEW, _PublicName(self.name))


def _reduced(name: str, instance: Any) -> Any:
    """Return Python's own recipe for pickling an instance, with the class replaced by its public name."""
    make, arguments, *rest = instance.__reduce_ex__(2)
    return (_New(name), arguments[1:], *rest) if make is _NEW else (make, arguments, *rest)


class Stored:
    """The base of public objects. Their attributes are pickled as they are, but for the `_INTERNAL` ones.

    `_saved` describes those by arrays, builtin types and public objects, and `_load` makes them again.
    """

    _INTERNAL: ClassVar[tuple[str, ...]] = ()

    def _saved(self) -> dict[str, Any]:
        """Describe the internal attributes by arrays, builtin types and public objects."""
        return {}

    def _load(self, value: dict[str, Any]) -> None:
        """Make the internal attributes again from what `_saved` returned."""
        pass

    def __getstate__(self) -> dict[str, Any]:
        attributes = {name: value for name, value in vars(self).items() if name not in self._INTERNAL}
        return {**attributes, _STAMP: VERSION, _VALUE: self._saved()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get(_STAMP, 0) > VERSION:
            raise pickle.UnpicklingError(
                f"This {type(self).__name__} was stored by a newer release of gmrf_enkf, in format {state[_STAMP]}, "
                f"and this release reads the formats up to {VERSION}. Upgrade gmrf_enkf."
            )
        attributes = dict(state)
        if version := attributes.pop(_STAMP, 0):
            value = attributes.pop(_VALUE)
        elif type(self).__getstate__ is not Stored.__getstate__ and set(self._INTERNAL) <= set(state):
            return vars(self).update(state)  # A user's subclass has stored its own dict.
        else:
            value = self._step(MIGRATIONS, lambda *_: {})(self, attributes)
        if version <= 3:
            value = self._step(FROM_FORMAT_3, dict)(value)
        vars(self).update(attributes)
        self._load(value)

    def _step(self, steps: dict[str, Any], default: Any) -> Any:
        """Return the migration for this object's class or its nearest base, or else the default."""
        return next((steps[kind.__name__] for kind in type(self).__mro__ if kind.__name__ in steps), default)
