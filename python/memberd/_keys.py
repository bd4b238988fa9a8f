"""What callers may give as keys, and what becomes of an invalid one."""

from collections.abc import Callable, Iterable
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
    if isinstance(given, str | bytes | bytearray):
        raise TypeError("this takes many keys, and was given one: put it in a list")
    # Polars gives a column of this type a buffer that Arrow does not allow.
    if type(getattr(given, "dtype", None)).__name__ == "Null":
        return Column.of_objects(given)
    if hasattr(given, "__arrow_c_array__") or hasattr(given, "__arrow_c_stream__"):
        if not _is_pandas_series(given):
            return Column.of_arrow(given)
        # pandas needs pyarrow for this, and a column of Python objects may mix types that Arrow cannot.
        if given.dtype != object:
            try:
                return Column.of_arrow(given)
            except ImportError:
                pass
    if getattr(given, "ndim", 1) != 1:
        raise TypeError("keys are one column, and this has other dimensions: pick the column")
    return _column_of_numpy(given) if hasattr(given, "__array_interface__") else Column.of_objects(given)


def _is_pandas_series(keys: object) -> bool:
    return hasattr(keys, "iloc") and hasattr(keys, "dtype") and getattr(keys, "ndim", None) == 1


def _column_of_numpy(keys: Any) -> Column:  # noqa: ANN401
    kind, size = keys.dtype.kind, keys.dtype.itemsize
    if kind in "mM" or (kind == "f" and size not in (4, 8)):
        raise TypeError(f"keys cannot be of the type {keys.dtype}: give text, bytes or integers")
    if kind in "iuf" and not hasattr(keys, "mask"):
        return Column.of_arrow(keys.astype(keys.dtype.newbyteorder("="), order="C", copy=False))
    if kind == "f" and size == 4:
        return Column.of_arrow(keys.filled(float("nan")).copy())
    if kind != "S":
        return Column.of_objects(keys.tolist())
    # NumPy drops the zeros at the end of each item. Text has none, but they are a part of a raw digest.
    items = keys.tolist()
    is_text = all(item is None or _is_printable(item) for item in items)
    return Column.of_objects(
        items if is_text else [item if item is None else item.ljust(size, b"\0") for item in items]
    )


def _is_printable(item: bytes) -> bool:
    try:
        return item.decode().isprintable()
    except UnicodeDecodeError:
        return False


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
