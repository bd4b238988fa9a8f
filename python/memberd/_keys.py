"""What callers may give as keys, and what becomes of an invalid one."""

import io
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Any, Literal, Protocol, SupportsIndex, TypeAlias
from uuid import UUID

from ._errors import InvalidKeyError
from ._native import Column


class ArrowArray(Protocol):
    def __arrow_c_array__(self) -> object: ...


class ArrowStream(Protocol):
    def __arrow_c_stream__(self) -> object: ...


Key: TypeAlias = str | bytes | SupportsIndex | UUID | IPv4Address | IPv6Address | IPv4Network | IPv6Network
Keys: TypeAlias = Iterable[Key | float | None] | ArrowArray | ArrowStream
KeyType: TypeAlias = Literal["text", "nfc", "nocase", "hex", "uuid", "domain", "ip", "int", "email", "url"]
OnInvalid: TypeAlias = Literal["error", "null"]


def column_of(keys: Keys) -> Column:
    given: Any = keys
    if isinstance(given, str | bytes | bytearray | os.PathLike):
        raise TypeError("this takes many keys, and was given one key or a path: give a list or a column")
    if isinstance(given, io.IOBase):
        raise TypeError("a file's lines would keep their line ends: give file.read().splitlines()")
    if hasattr(given, "iloc") and given.shape[1:] == (1,):
        given = given.iloc[:, 0]
    elif hasattr(given, "to_series") and getattr(given, "width", None) == 1:
        given = given.to_series()
    if getattr(given, "ndim", 1) != 1:
        raise TypeError("keys are one column, and this has other dimensions: pick the column")
    if hasattr(given, "__array_interface__"):
        return _column_of_numpy(given)
    if hasattr(given, "dtype") and (hasattr(given, "iloc") or hasattr(given, "get_loc")):
        return _column_of_pandas(given)
    # Polars exports an Object as its address in memory, and the other types in forms that Arrow lacks.
    is_arrow = type(getattr(given, "dtype", None)).__name__ not in ("Object", "Null", "Int128", "UInt128")
    if is_arrow and (hasattr(given, "__arrow_c_array__") or hasattr(given, "__arrow_c_stream__")):
        return Column.of_arrow(given)
    return Column.of_objects(given)


def _column_of_pandas(keys: Any) -> Column:  # noqa: ANN401
    if type(keys.dtype).__module__.startswith("numpy"):
        return _column_of_numpy(keys.to_numpy())
    # pandas needs pyarrow to export a column, and pyarrow refuses some columns.
    with suppress(ImportError, TypeError, ValueError):
        return Column.of_arrow(keys)
    return Column.of_objects(keys)


def _column_of_numpy(keys: Any) -> Column:  # noqa: ANN401
    kind, size = keys.dtype.kind, keys.dtype.itemsize
    if kind in "mM" or (kind == "f" and size not in (4, 8)):
        raise TypeError(f"keys cannot be of the type {keys.dtype}: give text, bytes or integers")
    if kind == "f" and hasattr(keys, "mask"):
        keys = keys.filled(float("nan"))
    if kind in "iuf" and not hasattr(keys, "mask"):
        return Column.of_arrow(keys.astype(keys.dtype.newbyteorder("="), order="C", copy=False))
    return Column.of_objects(keys.tolist(), size if kind == "S" else 0)


def check_on_invalid(invalid: OnInvalid) -> None:
    if invalid not in ("error", "null"):
        raise ValueError(f'invalid is "error" or "null", and not {invalid!r}')


def refuse_invalid(keys: Column, answers: bytes, key_type: str, ask: Callable[[str], object]) -> None:
    """Raises for the first key that got no answer. `ask` looks one key up, and so raises with the reason."""
    position = keys.first_unanswered(answers)
    if position is None:
        return
    reason = "the key is not valid for the set"
    try:
        ask(keys.text(position, key_type) or "")
    except InvalidKeyError as error:
        reason = str(error)
    message = f'at position {position}, {reason}. With invalid="null" the other keys are answered'
    raise InvalidKeyError(message, position)
