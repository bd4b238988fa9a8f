"""A set in this process."""

import os
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

from ._errors import SnapshotError
from ._keys import Key, Keys, KeyType, OnInvalid, check_on_invalid, column_of, refuse_invalid
from ._native import Set as NativeSet
from ._results import Answers, Explanations


class _MappedFile(NamedTuple):
    path: str
    version: str


class Set:
    """One version of a list. It never changes, and threads may share it.

    Make one with `Set.open`, `Set.build` or `Set.from_bytes`.
    """

    def __init__(self, native: NativeSet | _MappedFile, mapped: _MappedFile | None = None) -> None:
        if isinstance(native, NativeSet):
            self._native, self._mapped = native, mapped
        elif isinstance(native, _MappedFile):
            self._mapped = native
        else:
            raise TypeError("make a set with Set.build(keys) or Set.open(path)")

    @cached_property
    def _native(self) -> NativeSet:
        """An unpickled set maps its file on first use. An error in unpickling would end a pool's worker."""
        assert self._mapped is not None
        return _map_again(self._mapped)

    @staticmethod
    def open(path: str | os.PathLike[str], *, mmap: bool = False) -> "Set":
        """Reads a snapshot, and checks it.

        With `mmap`, the file is mapped, and processes that map it share its memory. Replace a mapped file
        only by rename, as `save` does.
        """
        native = NativeSet.open(path, mmap)
        return Set(native, _MappedFile(os.path.abspath(path), native.version) if mmap else None)

    @staticmethod
    def build(
        keys: Keys,
        key_type: KeyType = "text",
        *,
        values: Keys | None = None,
        layout: Literal["table", "sorted"] = "table",
    ) -> "Set":
        """Builds a set of `keys`, with one of `values` for each. Nulls and empty keys are left out."""
        return Set(
            NativeSet.build(column_of(keys), None if values is None else column_of(values), key_type, layout)
        )

    @staticmethod
    def from_bytes(snapshot: bytes) -> "Set":
        """Checks a snapshot, and answers from those very bytes."""
        return Set(NativeSet.from_bytes(snapshot))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a snapshot. A file that is already there is replaced whole, or not at all."""
        self._native.save(path)

    def to_bytes(self) -> bytes:
        """The bytes that `save` would write."""
        return self._native.to_bytes()

    @property
    def key_type(self) -> KeyType:
        return self._native.key_type

    @property
    def version(self) -> str:
        """The version, as a server's replies give it."""
        return self._native.version

    def __len__(self) -> int:
        """The number of entries. A network, or a name with its subdomains, counts as one."""
        return len(self._native)

    def __repr__(self) -> str:
        return f"<memberd.Set of {len(self)} entries, key type {self.key_type}, version {self.version}>"

    def __contains__(self, key: Key) -> bool:
        return self._native.contains(key)

    def contains(self, key: Key) -> bool:
        """The same as `key in self`. An invalid key or a null raises `InvalidKeyError`."""
        return self._native.contains(key)

    def contains_many(self, keys: Keys, *, invalid: OnInvalid = "error") -> Answers:
        """Whether each key is a member. A null gets None, as does an invalid key with `invalid="null"`."""
        check_on_invalid(invalid)
        column = column_of(keys)
        answers = self._native.contains_many(column)
        if invalid == "error":
            refuse_invalid(column, answers, self.key_type, self.contains)
        return Answers(answers)

    def explain_many(self, keys: Keys, *, invalid: OnInvalid = "error") -> Explanations:
        """Like `contains_many`, with the entry that decided, its value and its sources."""
        check_on_invalid(invalid)
        column = column_of(keys)
        rows = self._native.explain_many(column)
        if invalid == "error":
            refuse_invalid(column, rows.answers(), self.key_type, self.contains)
        return Explanations(rows)

    def __reduce__(self) -> tuple[Callable[..., "Set"], tuple[object, ...]]:
        """A mapped set is pickled as its path, and any other as its bytes."""
        return (Set.from_bytes, (self.to_bytes(),)) if self._mapped is None else (Set, (self._mapped,))


# A pool sends the set with each task, and mapping a file checks all of it.
@lru_cache(maxsize=8)
def _map_again(file: _MappedFile) -> NativeSet:
    found = NativeSet.open(file.path, True)
    if found.version != file.version:
        raise SnapshotError(
            f"{file.path} now holds the version {found.version}, and the pickled set had {file.version}: "
            "give each version a file of its own, or open the set without mmap"
        )
    return found
