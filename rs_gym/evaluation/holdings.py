"""What a user's agent or wrapper holds: through attributes, closures and the globals it names.

Two looks at the same point of two episodes tell whether it carries anything from one to the next.
State in another process or in compiled code cannot be seen, so this is never the only check.
"""

import collections
import contextlib
import copy
import functools
import hashlib
import io
import itertools
import pickle
import random
import sys
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import gymnasium
import numpy as np

from rs_gym.evaluation.layers import inner_name
from rs_gym.evaluation.users_code import is_from_library, is_ours

_MOST_OBJECTS = 30_000  # that one look takes in, the nearest first
_MOST_ENTRIES = 2**16  # of an array; of a larger one, this many are read at even steps
_SIMPLE = (type(None), int, float, complex, str, bytes, np.generic)
_CONTAINERS = (list, tuple, set, frozenset, collections.deque)
Named = Iterable[tuple[str, Any]]


def is_torch(thing: Any, name: str) -> bool:
    """Return whether `thing` is of the class `name` in torch, without loading torch to see."""
    torch: Any = sys.modules.get("torch")
    return torch is not None and isinstance(
        thing, functools.reduce(getattr, name.split("."), torch)
    )


class Generator:
    """A random generator of NumPy's, Python's or torch's, which can be put back to this moment."""

    def __init__(self, generator: Any) -> None:
        self.generator = getattr(generator, "bit_generator", generator)
        read = getattr(generator, "get_state", getattr(generator, "getstate", None))
        self.state = read() if read else copy.deepcopy(self.generator.state)

    @staticmethod
    def is_one(thing: Any) -> bool:
        kinds = np.random.Generator, np.random.RandomState, random.Random
        from_system = isinstance(thing, random.SystemRandom)
        return (isinstance(thing, kinds) and not from_system) or is_torch(thing, "Generator")

    def put_back(self) -> None:
        write = getattr(self.generator, "set_state", getattr(self.generator, "setstate", None))
        write(self.state) if write else setattr(self.generator, "state", self.state)


def _array_checksum(array: Any) -> str:
    """Return the checksum of an array, a tensor or a table of any library."""
    flat = array.detach().flatten() if is_torch(array, "Tensor") else np.asarray(array).ravel()
    some: Any = flat[:: len(flat) // _MOST_ENTRIES + 1]
    some = some.cpu().double().numpy() if is_torch(some, "Tensor") else some
    content = repr(some.tolist()).encode() if some.dtype.hasobject else some.tobytes()
    return hashlib.sha256(repr(tuple(array.shape)).encode() + content).hexdigest()


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(const) for const in code.co_consts if isinstance(const, CodeType))
    return set(code.co_names).union(*inner)


def _code(code: CodeType) -> list[Any]:
    """Return what a function does, apart from where it stands. Sets have no fixed order."""
    constants = [
        _code(c) if isinstance(c, CodeType) else sorted(map(repr, c)) if type(c) is frozenset else c
        for c in code.co_consts
    ]
    return [code.co_code, code.co_names, constants]


def _is_installed(module: str | None) -> bool:
    """Return whether a module came from a package, whose globals are far too many to look at."""
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return is_from_library(module or "") or "-packages" in file


def _used_by(function: FunctionType) -> Iterator[tuple[str, Any]]:
    code = function.__code__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a variable that has no value yet
            yield name, cell.cell_contents
    yield f"the defaults of {function.__name__}", (function.__defaults__, function.__kwdefaults__)
    yield from vars(function).items()
    names = [] if _is_installed(function.__module__) else sorted(_names_in(code))
    for name in filter(function.__globals__.__contains__, names):
        found = function.__globals__[name]
        yield name, found
        if isinstance(found, ModuleType) and not _is_installed(found.__name__):
            yield from ((f"{name}.{n}", vars(found)[n]) for n in names if n in vars(found))


def _attributes(thing: Any) -> dict[str, Any]:
    """Return the attributes that can hold a user's state; a library's own scratch is left out."""
    slots = [name for owner in type(thing).__mro__ for name in vars(owner).get("__slots__", ())]
    own = {name: getattr(thing, name, None) for name in slots if name[:2] != "__"}
    own |= getattr(thing, "__dict__", {})
    if not is_from_library(type(thing).__module__) or isinstance(thing, SimpleNamespace):
        return own | {"__class__": type(thing)}
    if inner := inner_name(thing):  # a library's wrapper starts each episode afresh
        return {name: item for name, item in own.items() if name == inner or callable(item)}
    kept = {"_rng", "_np_random", "policy", "envs", "_parameters", "_buffers", "_modules"}
    return {name: own[name] for name in sorted(own.keys() & {*kept, "__wrapped__"})}


def _inside(path: str, thing: Any) -> Named:
    """Return what `thing` leads to, each with a name for messages."""
    if isinstance(thing, dict):
        return ((f"{path}[{key!r:.40}]", item) for key, item in list(thing.items()))
    if isinstance(thing, _CONTAINERS):
        return ((f"{path}[{k}]", item) for k, item in enumerate(list(thing)))
    if isinstance(thing, FunctionType):
        return _used_by(thing)
    if isinstance(thing, MethodType):
        return [(path, thing.__self__), (path, thing.__func__)]
    if isinstance(thing, functools.partial):
        return [(path, thing.func), (path, thing.args), (path, thing.keywords)]
    if isinstance(thing, type):
        own = [owner for owner in thing.__mro__ if not _is_installed(owner.__module__)]
        named = ((f"{o.__name__}.{name}", item) for o in own for name, item in vars(o).items())
        return [(name, item) for name, item in named if callable(item) or "__" not in name]
    if isinstance(thing, ModuleType):
        return []
    return [(f"{path}.{name}", item) for name, item in _attributes(thing).items()]


class Holdings:
    """One look at all that `root` holds.

    Attributes:
        values: each number, text, length and array's checksum, with a name for it.
        contents: a checksum of each array and of each user's function, the same in any process.
        iterators: the names of any iterators, which move on without showing it.
        generators: the random generators, by name, as they are now.
        modules: the torch modules.
        envs: the environments and wrappers.
        has_users_objects: whether any object or function is not ours or a known library's.
    """

    def __init__(self, name: str, root: Any) -> None:
        self.values: list[tuple[str, Any]] = []
        self.contents: list[str] = []
        self.iterators: list[str] = []
        self.generators: dict[str, Generator] = {}
        self.modules: list[Any] = []
        self.envs: list[Any] = []
        self.has_users_objects = False
        waiting, seen, room = collections.deque([(name, root)]), dict[int, Any](), _MOST_OBJECTS
        while waiting:
            path, thing = waiting.popleft()
            if isinstance(thing, _SIMPLE):
                self.values.append((path, thing if thing == thing else "NaN"))
            elif id(thing) not in seen:
                seen[id(thing)] = thing
                with contextlib.suppress(Exception):  # some objects fail at being looked at
                    inside = list(itertools.islice(self._take(path, thing), room))
                    waiting.extend(inside)
                    room -= len(inside)

    def _take(self, path: str, thing: Any) -> Named:
        """Make a note of one object, and return what it leads to."""
        kind = type(thing)
        owner = thing.__module__ if isinstance(thing, FunctionType) else kind.__module__
        self.has_users_objects |= not is_from_library(owner or "")
        if Generator.is_one(thing):
            self.generators[f"{path} {len(self.generators)}"] = Generator(thing)
            return []
        if hasattr(kind, "__array__") and hasattr(kind, "shape"):
            self.contents.append(_array_checksum(thing))
            self.values.append((path, self.contents[-1]))
            return []
        if isinstance(thing, (dict, *_CONTAINERS)):
            self.values.append((path, len(thing)))
        elif isinstance(thing, Iterator) and not isinstance(thing, io.IOBase):
            self.iterators.append(path)
        elif isinstance(thing, FunctionType) and not _is_installed(owner):
            self.contents.append(hashlib.sha256(repr(_code(thing.__code__)).encode()).hexdigest())
        elif is_torch(thing, "nn.Module"):
            self.modules.append(thing)
        elif isinstance(thing, gymnasium.Env | gymnasium.vector.VectorEnv):
            self.envs.append(thing)
            if is_ours(thing):  # its episode is watched in another way
                return [(f"{path}.action_space", thing.action_space)]
        return _inside(path, thing)

    def changed_since(self, earlier: "Holdings", *, generators: bool = False) -> str | None:
        """Return the name of something that is not as it was; of a generator only if asked to."""
        for now, then in itertools.zip_longest(self.values, earlier.values):
            if now != then:
                return str((now or then)[0])
        for name, own in self.generators.items() if generators else ():
            before = earlier.generators.get(name)
            if before is None or pickle.dumps(own.state) != pickle.dumps(before.state):
                return name.rpartition(" ")[0]
        return next(iter(self.iterators), None)
