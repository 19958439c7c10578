"""What users' programs can call and read.

``python -m tests.public_surface COMMIT`` records a release. Records are never rewritten: they prove
that a program written against a release still runs.
"""

import inspect
import json
import sys
from pathlib import Path

import gpunmf
from gpunmf._cli.main import _parser
from tests.ordinary_files import readings

FOLDER = Path(__file__).with_name("releases")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def _signature(function):
    """Each parameter's kind and default, and for a positional one its place."""
    found = {}
    for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        kind = parameter.kind.name
        found[name] = kind.lower() + (f" {place}" if kind in POSITIONAL else "")
        if parameter.default is not parameter.empty:
            found[name] += f" = {parameter.default!r}"
    return found


def own_methods(kind):
    for name, member in inspect.getmembers(kind, inspect.isfunction):
        if not name.startswith("_") and member.__module__.startswith("gpunmf"):
            yield name, member


def signatures():
    found = {}
    for module in (gpunmf, gpunmf.solvers, gpunmf.plot):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if callable(thing):
                found[path] = _signature(thing)
            if inspect.isclass(thing):
                found |= {f"{path}.{n}": _signature(method) for n, method in own_methods(thing)}
    return found


def flags():
    """For each command, each spelling of each argument."""
    (commands,) = _parser()._subparsers._group_actions
    return {
        command: {
            spelling: {
                "takes a value": action.nargs != 0,
                "required": action.required,
                "default": action.default,
                "choices": action.choices,
            }
            for action in parser._actions
            for spelling in action.option_strings or [action.dest]
        }
        for command, parser in commands.choices.items()
    }


if __name__ == "__main__":
    record = {"signatures": signatures(), "flags": flags(), "readings": readings()}
    with open(FOLDER / f"{sys.argv[1]}.json", "x") as file:
        json.dump(record, file, indent=1)
