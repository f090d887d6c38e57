"""Errors that say how a method is called, where Python's would name the class of its topic."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)


def explaining_usage(cls: _Class) -> _Class:
    """Decorate the collection's class so that its public methods explain unsuitable arguments."""
    for base in cls.__mro__[:-1]:
        for name, member in list(vars(base).items()):
            if inspect.isfunction(member) and not name.startswith("_"):
                setattr(base, name, _explaining(member))
    return cls


def _explaining(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def call(self: Any, /, *arguments: Any, **options: Any) -> Any:
        try:
            return method(self, *arguments, **options)
        except TypeError:
            try:
                inspect.signature(method).bind(self, *arguments, **options)
            except TypeError as fault:
                usage = _usage(method, self.grid.names[0])
                raise TypeError(f"PatchCollection.{method.__name__}: {fault}. {usage}") from None
            raise

    return call


def _usage(method: Callable[..., Any], variable: str) -> str:
    """The parameters of a method, and an example with a `variable` if it takes any."""
    name, parameters = method.__name__, list(inspect.signature(method).parameters.values())[1:]
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    usage = f"Call it as F.{name}{inspect.Signature(bare)}"
    if bare and bare[0].kind is inspect.Parameter.VAR_KEYWORD:
        return f"{usage}, with variables as keywords, as in F.{name}({variable}=...)"
    if bare and bare[0].name in ("name", "names"):
        return f"{usage}, with variables by name, as in F.{name}({variable!r})"
    return usage
