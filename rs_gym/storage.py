"""Stored files: written atomically, marked with a format and version, and never pickled.

Throughout, `kind` is the name of a file's format. A reader's `version` is the newest that it
understands. Readers raise the errors that `reading` describes.
"""

import contextlib
import glob
import json
import numbers
import os
import shutil
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, TypeVar, cast

import numpy as np

from rs_gym.checks import Array

PathLike = str | os.PathLike[str]
_HEADER = "header"
MAX_BYTES = 16 * 2**30
_PAUSES = [0.001 * 1.3**k for k in range(28)]  # seconds between tries; about five in all
T = TypeVar("T")


def _with_retries(action: Callable[[], T]) -> T:
    """Return the result of `action`, trying again for about five seconds on a PermissionError.

    Windows denies replacing a file while it is read, and reading it while it is replaced.
    """
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def discard(path: Path) -> None:
    """Remove a file that only takes up room, unless Windows keeps it because it is open."""
    with contextlib.suppress(FileNotFoundError, PermissionError):
        path.unlink()


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Yield a binary file to write, which takes the place of `path` only once it is whole.

    Missing folders are made. If the block raises, `path` is left as it was. A link is followed,
    and a file that is replaced hands on its permissions.
    """
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is a folder or a device, and cannot be replaced by a file")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            _copy_permissions(target, partial)  # first, lest others read what is private
            yield file
            file.flush()
            os.fsync(file.fileno())
        _with_retries(lambda: partial.replace(target))
    finally:
        discard(partial)


def _copy_permissions(source: Path, target: Path) -> None:
    """Give `target` the mode of any `source`, and its group and owner as far as that is allowed."""
    if not source.exists():
        return
    if hasattr(os, "chown"):
        status = source.stat()
        with contextlib.suppress(OSError):
            os.chown(target, -1, status.st_gid)
            os.chown(target, status.st_uid, -1)
    with contextlib.suppress(PermissionError):  # some file systems have no modes
        shutil.copymode(source, target)


def opened(path: Path, mode: str = "rb") -> IO[bytes]:
    """Open a binary file with no buffer, waiting for any writer that is replacing it."""
    return _with_retries(lambda: path.open(mode, buffering=0))


def replace_end(path: Path, start: int, old: bytes, new: bytes) -> None:
    """Write `new` over `old`, which ends the file from `start` on. A failure puts `old` back."""
    with opened(path, "r+b") as file:
        try:
            file.seek(start)
            while new:
                new = new[file.write(new) :]
            os.fsync(file.fileno())
        except OSError:  # after an interrupt it stays, since a reader may have seen it
            file.truncate(start)
            file.seek(start)
            file.write(old)
            raise


def remove_partial_files(path: Path) -> None:
    """Remove the partial files that killed writers of `path` left. No one may be writing it."""
    for partial in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 32}.partial"):
        discard(partial)


def plain(value: Any) -> Any:
    """Return `value` in the types of strict JSON.

    Arrays become lists, mappings and tables become dicts, and NaN and infinity become None. What
    JSON has no type for, such as a function, becomes a string with its name.
    """
    if isinstance(value, Mapping) or (hasattr(value, "columns") and hasattr(value, "items")):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, numbers.Number):  # such as a Decimal or a Fraction
        return plain(float(cast(Any, value)))
    if hasattr(value, "__array__"):  # such as a column of polars or pyarrow
        return plain(np.asarray(value))
    return f"<function {getattr(value, '__qualname__', type(value).__qualname__)}>"


def to_json(value: Any) -> str:
    """Return `value` as indented, strict JSON, converted as in `plain`."""
    return json.dumps(plain(value), indent=1, allow_nan=False)


def write_json(path: PathLike, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """Write `content` atomically to a JSON file, marked with its format and version."""
    with replacing(path) as file:
        file.write(to_json({"format": kind, "format_version": version, **content}).encode() + b"\n")


def write_arrays(
    path: PathLike, kind: str, version: int, content: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write `arrays` atomically to a compressed npz file, with `content` in a JSON header."""
    header = to_json({"format": kind, "format_version": version, **content}).encode()
    with replacing(path) as file:
        np.savez_compressed(file, **{_HEADER: np.frombuffer(header, np.uint8), **arrays})


@contextlib.contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Report whatever goes wrong in making sense of a file as damage to that file.

    Raises:
        FileNotFoundError: if there is no such file.
        PermissionError: if it may not be read.
        ValueError: if it is damaged, of another format, or of a newer version.
    """
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(f"there is no {kind} file at {path}") from None
    except (PermissionError, _NewerVersion):
        raise
    except (
        *(ValueError, KeyError, TypeError, IndexError, AttributeError, EOFError, OSError),
        *(RuntimeError, SyntaxError, zipfile.BadZipFile, zlib.error),
    ) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{path} is damaged, or is not an {kind} file: {cause}") from None


class _NewerVersion(ValueError):
    """A file's format version is newer than this release reads, which is not damage."""


def parse_json(text: bytes, path: PathLike, kind: str, version: int) -> tuple[dict[str, Any], int]:
    """Return the content of a file's `text`, and its format version, which is at most `version`.

    Call it inside `reading`, which adds the file's name to the errors for damage.
    """
    content = json.loads(text)
    if not isinstance(content, dict) or content.pop("format", None) != kind:
        raise ValueError("its format is another")
    if (found := content.pop("format_version")) > version:
        raise _NewerVersion(
            f"{path} has format version {found}, and this rs-gym reads up to {version}: upgrade it"
        )
    return content, found


def read_bytes(path: PathLike, kind: str) -> bytes:
    """Return the bytes of a file, which may have up to 1 GiB.

    What is added meanwhile is left out: after `replace_end`, it would not follow on from the rest.
    """
    with reading(path, kind), _with_retries(lambda: Path(path).open("rb")) as file:
        if (size := os.fstat(file.fileno()).st_size) > 2**30:
            raise ValueError("it is past the limit of 1 GiB")
        return file.read(size or -1)  # a pipe has no size


def read_json(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    """Return the content of a file that `write_json` wrote."""
    text = read_bytes(path, kind)
    with reading(path, kind):
        return parse_json(text, path, kind, version)[0]


def read_arrays(path: PathLike, kind: str, version: int) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the content and arrays of a file that `write_arrays` wrote, up to 16 GiB unpacked."""
    with reading(path, kind), _with_retries(lambda: zipfile.ZipFile(path)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
            raise ValueError("it is past the limit of 16 GiB")
        arrays = {}
        for name in archive.namelist():
            with archive.open(name) as file:
                arrays[name.removesuffix(".npy")] = np.lib.format.read_array(file)
        return parse_json(arrays.pop(_HEADER).tobytes(), path, kind, version)[0], arrays
