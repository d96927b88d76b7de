"""Ruff asks a docstring of each public class and function. This asks it of methods too."""

import importlib
import inspect
import pkgutil

import baselines
import rs_gym

OURS = ("rs_gym", "baselines")  # a method that a library's class has is documented there


def owners(kind, name):
    return [base for base in kind.__mro__ if name in vars(base)]


def test_each_public_method_has_a_docstring_or_inherits_one():
    names = [
        module.name
        for package in (rs_gym, baselines)
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        if not module.name.endswith("__main__")
    ]
    classes = [
        thing
        for name in names
        for thing in vars(importlib.import_module(name)).values()
        if inspect.isclass(thing) and thing.__module__ == name and thing.__name__[0] != "_"
    ]
    assert len(classes) > 100
    lacking = [
        f"{kind.__module__}.{kind.__name__}.{name}"
        for kind in classes
        for name, member in vars(kind).items()
        if name[0] != "_"
        and (inspect.isroutine(member) or isinstance(member, property))
        and not any(
            getattr(getattr(base, name, None), "__doc__", "") for base in owners(kind, name)
        )
        and not any(base.__module__.split(".")[0] not in OURS for base in owners(kind, name))
    ]
    assert not lacking, "\n".join(lacking)
