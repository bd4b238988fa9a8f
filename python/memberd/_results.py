"""What the lookups of many keys give. Both classes have Arrow's PyCapsule interface."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any, Literal, TypedDict, overload

from . import _native
from ._keys import ArrowStream

_MEANINGS = (False, True, None)
_NULL = 2
_INVERSE = bytes.maketrans(b"\0\1", b"\1\0")


class Answers:
    """For each key True or False, or None if the key was a null or was invalid."""

    def __init__(self, answers: bytes) -> None:
        self._answers = answers

    def __len__(self) -> int:
        return len(self._answers)

    def __iter__(self) -> Iterator[bool | None]:
        return map(_MEANINGS.__getitem__, self._answers)

    @overload
    def __getitem__(self, index: int) -> bool | None: ...
    @overload
    def __getitem__(self, index: slice) -> "Answers": ...
    def __getitem__(self, index: int | slice) -> "bool | None | Answers":
        return Answers(self._answers[index]) if isinstance(index, slice) else _MEANINGS[self._answers[index]]

    def __invert__(self) -> "Answers":
        """Swaps True and False. None stays None."""
        return Answers(self._answers.translate(_INVERSE))

    def __bool__(self) -> bool:
        raise TypeError("these are many answers, and not one: use any() or all()")

    def __eq__(self, other: object) -> bool:
        if isinstance(other, bool):
            raise TypeError("these are many answers, and not one: use them as they are, or ~answers")
        return list(self) == list(other) if isinstance(other, Answers | list) else NotImplemented

    def __repr__(self) -> str:
        return f"<{len(self)} memberd.Answers: {', '.join(map(str, self[:10]))}{', …' * (len(self) > 10)}>"

    def to_list(self) -> list[bool | None]:
        return list(self)

    def to_pandas(self, index: object) -> Any:  # noqa: ANN401
        """A Series of the dtype "boolean". Give the keys' `index`, since pandas aligns by it."""
        pandas, codes = import_module("pandas"), import_module("numpy").frombuffer(self._answers, "uint8")
        return pandas.Series(
            pandas.arrays.BooleanArray(codes == 1, codes == _NULL), index=index, name="member"
        )

    def __array__(self, dtype: object = None, copy: bool | None = None) -> Any:  # noqa: ANN401
        numpy = import_module("numpy")
        if _NULL not in self._answers:
            return numpy.frombuffer(self._answers, "bool").astype(dtype or "bool")
        if dtype is not None and numpy.dtype(dtype).kind != "O":
            raise ValueError(
                f"some answers are null, which {numpy.dtype(dtype)} cannot hold: use to_pandas()"
            )
        return numpy.array(_MEANINGS, object)[numpy.frombuffer(self._answers, "uint8")]

    def __arrow_c_array__(self, requested_schema: object = None) -> tuple[object, object]:
        capsules: tuple[object, object] = _native.answers_to_arrow(self._answers).__arrow_c_array__(
            requested_schema
        )
        return capsules

    def to_table(self) -> ArrowStream:
        """A table with the one column `member`, for DuckDB and whatever else takes only tables."""
        return _native.answers_to_table(self._answers)


class Explanation(TypedDict):
    """Why one key is a member or not. Every field is None for a null or an invalid key."""

    member: bool | None
    entry: str | None
    decided_by: Literal["list", "exception", "edit"] | None
    value: str | None
    value_bytes: bytes | None
    sources: list[str] | None


class Explanations:
    """A table with a row for each key, and the columns of `Explanation`."""

    def __init__(self, rows: _native.Explanations | list[Explanation]) -> None:
        self._rows = _native.Explanations(rows) if isinstance(rows, list) else rows

    def __reduce__(self) -> tuple[type["Explanations"], tuple[object]]:
        return Explanations, (self.to_list(),)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> Explanation:
        return self._rows.row(range(len(self))[index])

    def __iter__(self) -> Iterator[Explanation]:
        return map(self._rows.row, range(len(self)))

    def __repr__(self) -> str:
        return f"<{len(self)} memberd.Explanations>"

    def to_list(self) -> list[Explanation]:
        return list(self)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._rows.to_arrow().__arrow_c_stream__(requested_schema)
