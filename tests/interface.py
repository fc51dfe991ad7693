"""The public interface as data. As a script it prints that of the jaxvortex that it imports, to record a release."""

import dataclasses
import inspect
import json
import re

import jaxvortex as jv

INTERNAL = {"advance"}
"""How the step calls an integrator, which the manual does not offer to users."""


def _signature(function):
    def described(parameter):
        if parameter.default is parameter.empty:
            return f"{parameter.name} {parameter.kind.name}"
        default = re.sub(r"\s", "", repr(parameter.default))
        return f"{parameter.name} {parameter.kind.name} {default}"

    return [described(parameter) for parameter in inspect.signature(function).parameters.values()]


def _entries(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from _entries(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value):
        ours = [kind for kind in value.__mro__ if kind.__module__.startswith("jaxvortex")]
        fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        yield name, _signature(value.__init__) if dataclasses.is_dataclass(value) else []
        for member in {*fields, *(key for kind in ours for key in vars(kind))}:
            if member == "__call__" or not (member.startswith("_") or member in INTERNAL):
                method = getattr(value, member, None)
                yield f"{name}.{member}", _signature(method) if inspect.isfunction(method) else []
    else:
        yield name, _signature(value)


def interface():
    """For each public name and each member of a public class, its parameters with their kinds and defaults."""
    return dict(sorted(_entries("jv", jv)))


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface().items()) + "\n}")
