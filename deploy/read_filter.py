"""Reads a memberd filter file, as docs/reference/formats.md describes it. Needs `pip install xxhash`.

Usage: python3 read_filter.py FILE < keys.txt
"""

import ipaddress
import struct
import sys
import unicodedata
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from xxhash import xxh3_64_intdigest, xxh3_128_intdigest

MASK = 2**64 - 1
FILTER, REQUIRED = 2, 2**63
LEVELS, EXCEPTIONS = REQUIRED + 4, REQUIRED + 5


def ip_bytes(text: str) -> bytes:
    address = ipaddress.ip_address(text.strip("[]"))
    return (getattr(address, "ipv4_mapped", None) or address).packed


# For each key type, the function that gives a key's canonical bytes. Python's IDNA differs from
# memberd's, so a domain must already be in punycode.
CANONICAL: list[Callable[[str], bytes]] = [
    lambda text: text.encode(),
    lambda text: unicodedata.normalize("NFC", text).encode(),
    lambda text: unicodedata.normalize("NFC", unicodedata.normalize("NFD", text).casefold()).encode(),
    lambda text: uuid.UUID(text).bytes if "-" in text else bytes.fromhex(text),
    lambda text: uuid.UUID(text).bytes,
    lambda text: text.encode("ascii").lower().removesuffix(b"."),
    ip_bytes,
]


def read_section(file: bytes, offset: int, length: int, checksum: int) -> bytes:
    section = file[offset : offset + length]
    blocks = [xxh3_64_intdigest(section[at : at + 2**20]) for at in range(0, length, 2**20)]
    if xxh3_64_intdigest(struct.pack(f"<{len(blocks)}Q", *blocks)) != checksum:
        raise ValueError("a section's checksum does not match")
    return section


class Filter:
    def __init__(self, file: bytes) -> None:
        magic, form, count, size, checksum, _, _, _, key_type = struct.unpack_from("<8sIIQQQQdQ", file)
        if magic != b"\x89MBRD\r\n\x1a" or form not in (1, 2) or size != len(file):
            raise ValueError("this is not a whole memberd file of format 1 or 2")
        directory = file[64 : 64 + 32 * count]
        if xxh3_64_intdigest(file[:24] + file[32:64] + directory) != checksum:
            raise ValueError("the header's checksum does not match")
        entries = {kind: rest for kind, *rest in struct.iter_unpack("<4Q", directory)}
        # A filter knows nothing of exceptions.
        if any(kind >= REQUIRED and kind not in (LEVELS, EXCEPTIONS) for kind in entries):
            raise ValueError("the file needs a newer reader")
        section = read_section(file, *entries[FILTER])
        hash_id, self.size, self.hashes, self.seed = struct.unpack_from("<4Q", section)
        if hash_id != 1:
            raise ValueError("the filter's hash is unknown")
        self.bits = section[64:]
        self.canonical = CANONICAL[key_type]
        self.is_ip = self.canonical is ip_bytes
        levels = read_section(file, *entries[LEVELS]) if LEVELS in entries else b"\x01"
        self.has_keys = any(levels[:8])
        self.masks = [int.from_bytes(levels[at : at + 16], "little") for at in (8, 24)]

    def candidates(self, key: bytes) -> Iterator[bytes]:
        """The entries that would match a canonical key, at the levels that the list has."""
        if self.has_keys:
            yield key
        if self.is_ip:
            bits, address = 8 * len(key), int.from_bytes(key, "big")
            for length in range(bits):
                if self.masks[bits == 128] >> length & 1:
                    first = address >> (bits - length) << (bits - length)
                    yield first.to_bytes(len(key), "big") + bytes([length])
        elif any(self.masks):
            labels = key.split(b".")
            for depth in range(1, len(labels) + 1):
                parent = b".".join(labels[-depth:])
                if self.masks[0] >> depth & 1:
                    yield b"." + parent
                if self.masks[1] >> depth & 1 and parent != key:
                    yield b"*." + parent

    def positions(self, key: str | bytes) -> Iterator[int]:
        """The bit positions of a key. Give the key as text, or give an entry's canonical bytes."""
        entry = self.canonical(key) if isinstance(key, str) else key
        high, low = divmod(xxh3_128_intdigest(entry, seed=self.seed), 2**64)
        for index in range(self.hashes):
            state = (low + index * (high | 1)) & MASK
            product = state * (state ^ 0xE7037ED1A0B428DB)
            yield (((product >> 64) ^ (product & MASK)) * self.size) >> 64

    def __contains__(self, key: str) -> bool:
        return key != "" and any(
            all(self.bits[at // 8] >> (at % 8) & 1 for at in self.positions(entry))
            for entry in self.candidates(self.canonical(key))
        )


if __name__ == "__main__":
    bloom = Filter(Path(sys.argv[1]).read_bytes())
    for line in sys.stdin:
        key = line.removesuffix("\n").removesuffix("\r")
        print("maybe" if key in bloom else "no", key, sep="\t")
