"""Snapshots of what a user's agent or wrapper holds in attributes, closures and globals.

Two snapshots at the same point of two episodes tell whether it carries anything from one to the
next. What cannot be looked into counts as carried. Files and other processes are not seen at all,
so this is never the only check.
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
from collections.abc import Iterator
from pathlib import Path
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import gymnasium
import numpy as np

from rs_gym.envs.checksum import file_checksum
from rs_gym.evaluation.layers import inner_name
from rs_gym.evaluation.users_code import is_from_library, is_ours

_MOST_OBJECTS = 200_000  # that one look takes in
_SAMPLED = 2**16  # entries of an array, at even steps, that are read in their order
_LARGEST_TENSOR = 2**24  # entries that are all read; of a larger one, torch's count of its changes
_SIMPLE = (type(None), int, float, complex, str, bytes, np.generic)
_CONTAINERS = (list, tuple, set, frozenset, collections.deque)
# Modules whose objects are tools, or the scratch of one call, and never an agent's memory.
_TOOLS = tuple(
    f"{module}."
    for module in (
        *("builtins", "_abc", "weakref", "_weakref", "typing", "logging", "pathlib"),
        *("tqdm", "numba", "jaxlib", "jax", "onnxruntime", "rs_gym", "baselines"),
        *("torch._C", "torch._dynamo", "torch.jit", "torch.distributions", "gymnasium.spaces"),
        *("stable_baselines3.common.distributions", "sb3_contrib.common.maskable.distributions"),
    )
)
Named = list[tuple[str, Any]]


def is_torch(thing: Any, name: str) -> bool:
    """Return whether `thing` is of the class `name` in torch, without loading torch to see."""
    torch: Any = sys.modules.get("torch")
    return bool(torch) and isinstance(thing, functools.reduce(getattr, name.split("."), torch))


class Generator:
    """The saved state of a NumPy, Python or torch random generator, which can be restored."""

    def __init__(self, generator: Any) -> None:
        self.generator = getattr(generator, "bit_generator", generator)
        read = getattr(generator, "get_state", getattr(generator, "getstate", None))
        self.state = read() if read else copy.deepcopy(self.generator.state)

    @staticmethod
    def is_one(thing: Any) -> bool:
        """Return whether `thing` is a random generator whose state can be saved."""
        kinds = np.random.Generator, np.random.RandomState, random.Random
        from_system = isinstance(thing, random.SystemRandom)
        return (isinstance(thing, kinds) and not from_system) or is_torch(thing, "Generator")

    def put_back(self) -> None:
        """Restore the generator to the state that it had when this object was made."""
        write = getattr(self.generator, "set_state", getattr(self.generator, "setstate", None))
        write(self.state) if write else setattr(self.generator, "state", self.state)


def _checksum(content: Any) -> str:
    as_bytes = content if type(content) is bytes else ascii(content).encode()
    return hashlib.sha256(as_bytes).hexdigest()[:16]


def _array_checksum(array: Any) -> str:
    """Return the checksum of an array, a tensor or a table of any library."""
    flat: Any = array.detach().flatten() if is_torch(array, "Tensor") else np.asarray(array).ravel()
    if is_torch(flat, "Tensor"):
        flat = flat[:: len(flat) // _LARGEST_TENSOR + 1].cpu().double().numpy()
    if flat.dtype.hasobject:
        return _checksum(flat.tolist())
    # A sum takes in every entry, and is ten times as quick as a hash.
    total = int(flat.view(f"u{np.gcd(flat.itemsize, 8)}").sum(dtype=np.uint64))
    sampled = _checksum(flat[:: len(flat) // _SAMPLED + 1].tobytes())
    return _checksum([tuple(array.shape), total, sampled])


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
    for name in [] if _is_installed(function.__module__) else sorted(_names_in(code)):
        if name in function.__globals__ or name in sys.modules:  # it may import as it runs
            yield name, function.__globals__.get(name, sys.modules.get(name))


def _attributes(thing: Any) -> dict[str, Any] | None:
    """Return the attributes that can hold an agent's memory; None if there are none to read."""
    kind, own = type(thing), getattr(thing, "__dict__", None)
    module = str(kind.__module__)  # Cython's classes have no text there
    if f"{module}.".startswith(_TOOLS) and not is_torch(thing, "nn.Module"):
        names = ("_rng", "_np_random", "__wrapped__", "py_func")
        found = {name: (own or {}).get(name) for name in names}
        return found | ({"__wrapped__": thing.__func__} if hasattr(kind, "__func__") else {})
    is_environment = is_from_library(module) and hasattr(kind, "step") and hasattr(kind, "reset")
    if is_environment and (inner := inner_name(thing)):
        # A library's wrapper starts each episode afresh, but it may call a user's function.
        return {name: item for name, item in vars(thing).items() if name == inner or callable(item)}
    if is_environment and "envs" in (own or ()):
        return {"envs": thing.envs}
    slots = [name for owner in kind.__mro__ for name in vars(owner).get("__slots__", ())]
    if own is None and not slots:
        return None
    in_slots = {name: getattr(thing, name, None) for name in slots if name[:2] != "__"}
    return in_slots | dict(own or {}) | {"__class__": kind}


class Holdings:
    """A snapshot, as checksums, of everything that can be reached from `root`.

    Attributes:
        values: a name and a checksum for each number, text, array and container.
        contents: the checksums of the arrays and of the user's code, the same in any process.
        unseen: the names of iterators, and of whatever else can change without showing it.
        generators: the random generators, by name, as they are now.
        modules: the torch modules.
        envs: the environments and wrappers.
        has_users_objects: whether any object or function is not ours or a known library's.
    """

    def __init__(self, name: str, root: Any) -> None:
        self.values: list[tuple[str, str]] = []
        self.contents: list[str] = []
        self.unseen: list[str] = []
        self.generators: dict[str, Generator] = {}
        self.modules: list[Any] = []
        self.envs: list[Any] = []
        self.has_users_objects = False
        waiting, seen = collections.deque([(name, root)]), dict[int, Any]()
        while waiting and len(seen) < _MOST_OBJECTS:
            path, thing = waiting.popleft()
            if isinstance(thing, _SIMPLE):
                self.values.append((path, _checksum(thing)))
            elif id(thing) not in seen:
                seen[id(thing)] = thing
                try:
                    waiting.extend(self._take(path, thing))
                except Exception:  # some objects fail at being looked at
                    self.unseen.append(path)
        self.unseen += [path for path, _ in itertools.islice(waiting, 1)]

    def _take(self, path: str, thing: Any) -> Named:
        """Make a note of one object, and return what it leads to, each with a name."""
        kind = type(thing)
        owner = thing.__module__ if isinstance(thing, FunctionType) else kind.__module__
        self.has_users_objects |= not is_from_library(str(owner))
        if isinstance(thing, (dict, *_CONTAINERS)):
            return self._take_container(path, thing)
        if isinstance(thing, FunctionType | ModuleType | type):
            return self._take_code(path, thing)
        if isinstance(thing, MethodType | BuiltinMethodType):
            return [(path, thing.__self__), (path, getattr(thing, "__func__", None))]
        if isinstance(thing, functools.partial):
            return [(path, thing.func), (path, thing.args), (path, thing.keywords)]
        if Generator.is_one(thing):
            self.generators[f"{path} {len(self.generators)}"] = Generator(thing)
        elif hasattr(kind, "__array__") and hasattr(kind, "shape"):
            return self._take_array(path, thing)
        elif not (isinstance(thing, io.IOBase) or hasattr(kind, "acquire")):  # a file, or a lock
            return self._take_object(path, thing)
        return []

    def _take_container(self, path: str, thing: Any) -> Named:
        pairs = list(thing.items() if isinstance(thing, dict) else enumerate(thing))
        simple = [(key, item) for key, item in pairs if isinstance(item, _SIMPLE)]
        if isinstance(thing, set | frozenset):
            simple = sorted((0, repr(item)) for _, item in simple)
        self.values.append((path, _checksum([len(pairs), simple])))
        own = getattr(thing, "__dict__", {}).items()
        rest = [(key, item) for key, item in pairs if not isinstance(item, _SIMPLE)]
        return [(f"{path}[{key!r:.40}]", item) for key, item in [*rest[:_MOST_OBJECTS], *own]]

    def _take_code(self, path: str, thing: Any) -> Named:
        if isinstance(thing, FunctionType):
            if not _is_installed(thing.__module__):
                self.contents.append(_checksum(_code(thing.__code__)))
            return list(_used_by(thing))
        owners = thing.__mro__ if isinstance(thing, type) else [thing]
        own = [o for o in owners if not _is_installed(str(getattr(o, "__module__", o.__name__)))]
        if own and isinstance(thing, ModuleType) and getattr(thing, "__file__", None):
            self.contents.append(file_checksum(Path(str(thing.__file__)))[:16])
        named = [(o.__name__, name, item) for o in own for name, item in vars(o).items()]
        return [(f"{o}.{n}", item) for o, n, item in named if callable(item) or n[:2] != "__"]

    def _take_array(self, path: str, thing: Any) -> Named:
        self.contents.append(_array_checksum(thing))
        self.values.append((path, self.contents[-1]))
        if not is_torch(thing, "Tensor"):
            return []
        changes = thing._version if thing.numel() > _LARGEST_TENSOR else 0
        return [(path, changes), (f"{path}.grad", thing.grad if thing.is_leaf else None)]

    def _take_object(self, path: str, thing: Any) -> Named:
        if isinstance(thing, Iterator):
            self.unseen.append(path)
        elif is_torch(thing, "nn.Module"):
            self.modules.append(thing)
        elif isinstance(thing, gymnasium.Env | gymnasium.vector.VectorEnv):
            self.envs.append(thing)
            if is_ours(thing):  # its episode is watched in another way
                return [(f"{path}.action_space", thing.action_space)]
        with contextlib.suppress(TypeError, ValueError):  # such as a bytearray, or shared memory
            return [(path, memoryview(thing).tobytes())]
        if (attributes := _attributes(thing)) is not None:
            return [(f"{path}.{name}", item) for name, item in attributes.items()]
        return [(path, pickle.dumps(thing))]

    def changed_since(self, earlier: "Holdings", *, generators: bool = False) -> str | None:
        """Return the name of something that differs from the `earlier` snapshot, or None.

        The states of random generators count only if `generators` is true.
        """
        for now, then in itertools.zip_longest(self.values, earlier.values):
            if now != then:
                return str((now or then)[0])
        for name, own in self.generators.items() if generators else ():
            before = earlier.generators.get(name)
            if before is None or pickle.dumps(own.state) != pickle.dumps(before.state):
                return name.rpartition(" ")[0]
        return None
