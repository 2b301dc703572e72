"""The bytes of a checkpoint: lines of JSON, of which the first has the version and a checksum of the rest."""

import json
import os
import zlib
from base64 import b64decode, b64encode
from dataclasses import MISSING, fields
from math import nan
from pathlib import Path
from typing import Any

import numpy as np

from iarqp_con.result import Iteration
from iarqp_con.subproblems.geometry.working_set import Duals

FORMAT, VERSION = "iarqp_con checkpoint", 3
"""Version 2 added the scaling, and version 3 the fingerprint of the constraints as they were stated."""
RECORDS: dict[str, Any] = {"Duals": Duals, "Iteration": Iteration}
"""The only classes that a file can name."""
PLAIN = (type(None), int, float, str, tuple, list, dict, np.generic, np.ndarray, *RECORDS.values())


def from_fields(kind: Any, values: dict[str, Any]) -> Any:
    """Drops fields that the class has lost. One that it has gained takes its default, or else NaN."""
    known = [field for field in fields(kind) if field.init]
    required = {f.name: nan for f in known if f.default is MISSING and f.default_factory is MISSING}
    return kind(**required | {field.name: values[field.name] for field in known if field.name in values})


def encode(value: Any) -> bytes:
    """One line."""
    return json.dumps(value, default=_encoded, separators=(",", ":")).encode() + b"\n"


def decode(line: bytes) -> Any:
    return json.loads(line, object_hook=_decoded)


def _encoded(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        layout = {"order": "F"} if np.isfortran(value) else {}  # it decides how products are rounded
        text = b64encode(value.tobytes()).decode()
        return {"dtype": value.dtype.str, "shape": value.shape, "base64": text, **layout}
    if isinstance(value, np.generic):
        return value.item()
    entries = {field.name: getattr(value, field.name) for field in fields(value)}
    return {"record": type(value).__name__} | {k: v for k, v in entries.items() if isinstance(v, PLAIN)}


def _decoded(entries: dict[str, Any]) -> Any:
    if "base64" in entries:
        flat = np.frombuffer(b64decode(entries["base64"]), entries["dtype"])
        return flat.reshape(entries["shape"]).copy(entries.get("order", "C"))
    entries = {name: tuple(item) if isinstance(item, list) else item for name, item in entries.items()}
    kind = RECORDS.get(entries.get("record", ""))
    return entries if kind is None else from_fields(kind, entries)


def write(path: Path, body: bytes) -> None:
    """The file is at every moment either the old one or the new one, whole."""
    with open(_draft(path), "wb") as file:
        file.write(encode(_header(VERSION, body)))
        file.write(body)
        file.flush()
        os.fsync(file.fileno())
    os.replace(_draft(path), path)


def _header(version: int, body: bytes) -> dict[str, Any]:
    return {"format": FORMAT, "version": version, "crc32": zlib.crc32(body)}


def require_writable(path: Path) -> None:
    try:
        _draft(path).touch()
        _draft(path).unlink()
    except OSError as error:
        raise ValueError(
            f"The checkpoint {path} cannot be written: {error.strerror}. Give a path in a folder that "
            "exists, and that you may write to."
        ) from None


def read(path: Path) -> list[Any]:
    """Every line but the first."""
    if not path.is_file():
        raise refusal(path, "is not a file")
    first, _, body = path.read_bytes().partition(b"\n")
    try:
        header = json.loads(first)
        if header["format"] == FORMAT and header["version"] > VERSION:
            problem = (
                f"has format version {header['version']}, and this iarqp_con reads up to version {VERSION}, "
                "so it needs a newer iarqp_con"
            )
        elif body and header in (_header(version, body) for version in range(1, VERSION + 1)):
            return [*map(decode, body.splitlines())]
        else:
            raise ValueError
    except (ValueError, TypeError, KeyError, RecursionError):
        problem = "is damaged, or is no checkpoint"
    raise refusal(path, problem)


def refusal(path: Path, problem: str) -> ValueError:
    return ValueError(
        f"The checkpoint {path} {problem}. It was left as it is. To start afresh, give another path or "
        "delete it."
    )


def require_same(path: Path, is_same: bool, name: str) -> None:
    if not is_same:
        raise refusal(path, f"is from another problem: the {name} differs")


def _draft(path: Path) -> Path:
    return path.with_name(path.name + ".part")
