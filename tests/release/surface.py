"""The public surface of the importable torch_etpf, as items and their facts. See README.md."""

import dataclasses
import inspect
import json
import re
import sys
import tempfile
import typing
from pathlib import Path
from unittest import mock

import torch
import typer.main
from pydantic import BaseModel, TypeAdapter
from torch import nn, optim

import torch_etpf as etpf

# The only internal modules in use. When one moves, repoint it here.
from torch_etpf.experiments import cli
from torch_etpf.experiments.config import components, schema
from torch_etpf.experiments.runs import learning

FOLDER = Path(__file__).parent
# Hooks that no program calls, and what dataclasses generates, which varies with Python.
HOOKS = {"extra_repr", "__post_init__", "__repr__", "__replace__", "__setattr__", "__delattr__"}


def describe():
    """`{"Filter > step > state": {"position": 0, ...}, ...}`, in plain JSON values."""
    sources = [exported(name, getattr(etpf, name)) for name in etpf.__all__ if hasattr(etpf, name)]
    lines = (FOLDER / "examples.txt").read_text(encoding="utf-8").splitlines()
    sources += [example(line) for line in lines if line and not line.startswith("#")]
    sources += [command("torch-etpf", typer.main.get_command(cli.app))]
    sources += [table("config", schema.Experiment), config_types(), ode_methods()]
    surface = {}
    for source in sources:
        for item, facts in source:
            surface.setdefault(item, {}).update(facts)
    return surface


def breaks(old, new):
    """One message for each way in which a program written against `old` may fail on `new`."""
    found = []
    for item, facts in old.items():
        if item not in new:
            if owner(item) in new or owner(item) not in old:  # a lost owner says it all
                found.append(f"{item}: lost or renamed")
            continue
        for fact, was in facts.items():
            now = new[item].get(fact)
            if isinstance(was, list):
                found += [f"{item}: {fact} lost {x!r}" for x in was if x not in (now or [])]
            elif fact != "required" and now != was:
                found.append(f"{item}: {fact} was {was!r}, is {now!r}")
    for item, facts in new.items():
        if facts.get("required") and owner(item) in old and not old.get(item, {}).get("required"):
            found.append(f"{item}: is now required")
    return found


def owner(item):
    return item.rpartition(" > ")[0]


def exported(item, thing):
    if not isinstance(thing, type):
        yield from arguments(item, thing) if callable(thing) else [(item, {})]
        return
    public = [name for name in etpf.__all__ if getattr(etpf, name, None) in thing.__mro__[1:]]
    foreign = [base.__name__ for base in thing.__mro__[1:-1] if not is_own(base)]
    yield item, {"bases": sorted({*public, *foreign} - {"ABC", "Generic"})}
    if inspect.isfunction(thing.__init__) or not issubclass(thing, BaseException):
        yield from arguments(f"{item} > __init__", thing)
    own = [base for base in thing.__mro__ if is_own(base)]
    annotated = {name for base in own for name in inspect.get_annotations(base)}
    for name in sorted(annotated.union(*map(vars, own)) - HOOKS - {"__init__"}):
        raw, at = inspect.getattr_static(thing, name, None), f"{item} > {name}"
        unbound = isinstance(raw, classmethod | staticmethod)
        if name.startswith("_") and not (name.endswith("__") and inspect.isfunction(raw)):
            continue
        if unbound or inspect.isfunction(raw):
            yield from arguments(at, getattr(thing, name), skip=int(not unbound))
            yield at, {"use": ["call", "call on the class"] if unbound else ["call"]}
        else:
            yield at, {"use": ["read"]}
        if name in getattr(thing, "__abstractmethods__", ()):  # a subclass must define it
            yield at, {"required": True}
    for position, field in enumerate(getattr(thing, "__dataclass_fields__", ())):
        if not field.startswith("_"):
            yield f"{item} > {field}", {"field position": position}


def is_own(kind):
    return kind.__module__.partition(".")[0] == "torch_etpf"


def arguments(item, function, skip=0):
    yield item, {}
    if isinstance(function, type) and function.__init__ is nn.Module.__init__:
        return  # its *args and **kwargs take nothing
    for position, p in enumerate(list(inspect.signature(function).parameters.values())[skip:]):
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            yield f"{item} > {'*args' if p.kind is p.VAR_POSITIONAL else '**kwargs'}", {}
        elif not p.name.startswith("_") or p.default is p.empty:
            facts = {} if p.kind is p.KEYWORD_ONLY else {"position": position}
            facts |= {} if p.kind is p.POSITIONAL_ONLY else {"by keyword": True}
            field = getattr(function, "__dataclass_fields__", {}).get(p.name)
            made = field and field.default_factory is not dataclasses.MISSING
            default = field.default_factory() if made else p.default
            yield f"{item} > {p.name}", facts | value(default is p.empty, default, p.annotation)


def value(required, default, annotation=None):
    # The repr of a function or class holds its module or address.
    shown = getattr(default, "__name__", None) or repr(default)
    facts = {"required": True} if required else {"default": shown}
    choices = [repr(leaf) for leaf in leaves(annotation) if isinstance(leaf, str | int)]
    return facts | ({"choices": sorted(set(choices))} if choices else {})


def leaves(annotation):
    parts = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Literal:
        return list(parts)
    if not parts:
        return [annotation] if isinstance(annotation, type) else []
    return [leaf for part in parts for leaf in leaves(part)]


def example(source):
    item = source.partition("(")[0]
    names = {**components.registry(), **vars(etpf), "ones": torch.ones}
    try:
        with tempfile.TemporaryDirectory() as folder:
            instance = eval(source, names | {"folder": folder})
            getattr(instance, "close", lambda: None)()
    except Exception as error:  # reported with the other breaks, not in place of them
        yield item, {"example": repr(error)}
        return
    yield item, {"example": "builds"}
    yield from attributes(item, instance)
    if isinstance(instance, nn.Module):
        yield from ((f"{item} > state_dict()[{key}]", {}) for key in instance.state_dict())


def attributes(item, instance, nested=False):
    is_module = isinstance(instance, nn.Module)
    inherited = dir(nn.Module() if is_module else Exception())
    for name in dir(instance):
        if name.startswith("_") or name in inherited:
            continue
        try:
            found, at = getattr(instance, name), f"{item} > {name}"
        except Exception:  # a new property need not apply to an old example
            continue
        is_method = inspect.isroutine(inspect.getattr_static(type(instance), name, None))
        # Below the top, only the paths to parameters and buffers, as configs name them.
        if isinstance(found, nn.Module | torch.Tensor) or not (nested or is_method):
            yield at, {"use": ["read"]}
        # The layers inside the default are not the user's to choose.
        if (
            is_module
            and isinstance(found, nn.Module)
            and not isinstance(instance, etpf.Recommended)
        ):
            yield from attributes(at, found, nested=True)


def command(item, parser):
    yield item, {}
    positional = [p for p in parser.params if p.param_type_name == "argument"]
    for p in parser.params:
        facts = value(p.required, p.default)
        if p in positional:
            yield f"{item} > {p.name}", {"position": positional.index(p), **facts}
        else:
            facts |= {"values": 0 if p.is_flag or p.count else p.nargs}
            yield from ((f"{item} > {flag}", facts) for flag in [*p.opts, *p.secondary_opts])
    for name, child in getattr(parser, "commands", {}).items():
        yield from command(f"{item} > {name}", child)


def table(item, model):
    yield item, {"further keys": True} if model.model_config.get("extra") == "allow" else {}
    for name, field in model.model_fields.items():
        required, at = field.is_required(), f"{item} > {field.alias or name}"
        default = None if required else field.get_default(call_default_factory=True)
        # A default table leaves out its own defaults, so that it may gain keys.
        default = TypeAdapter(typing.Any).dump_python(default, exclude_defaults=True)
        yield at, value(required, default, field.annotation)
        for leaf in leaves(field.annotation):
            if isinstance(leaf, type) and issubclass(leaf, BaseModel):
                yield from table(at, leaf)


def config_types():
    for name, maker in components.registry().items():
        yield from arguments(f"config type {name}", maker)
    # These tables exist only as arguments of `build`.
    with mock.patch.object(learning, "build") as build:
        learning.optimizer_for(nn.Module(), mock.MagicMock(), schema.Training())
    for role, call in zip(("optimizer", "scheduler"), build.call_args_list, strict=True):
        for name, maker in call.kwargs["makers"].items():
            if maker is from_pytorch(name):  # the arguments vary with its version
                yield f"config {role} {name}", {"PyTorch's": name}
            else:
                yield from arguments(f"config {role} {name}", maker)


def from_pytorch(name):
    return getattr(optim, name, None) or getattr(optim.lr_scheduler, name, None)


def ode_methods():
    # They are no Literal, so only the refusal lists them.
    try:
        etpf.ODEDynamics(etpf.Lorenz63(), 0.1, "?")
    except Exception as error:
        yield "ODEDynamics > __init__ > method", {"choices": re.findall(r"'\w+'", str(error))}


def record(folder=FOLDER):
    """Write the fixture of the present version. Raises FileExistsError if it has one."""
    surface, path = describe(), folder / f"{etpf.__version__}.json"
    lines = [f"  {json.dumps(item)}: {json.dumps(surface[item])}" for item in sorted(surface)]
    with path.open("x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
    return path


if __name__ == "__main__":
    try:
        print(f"Recorded {record()}")
    except FileExistsError as error:
        sys.exit(f"{error.filename} exists. A release is recorded once: raise the version first.")
