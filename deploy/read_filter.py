"""Reads a memberd filter file, as docs/formats.md describes it. Needs `pip install xxhash`.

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


def ip_bytes(text: str) -> bytes:
    address = ipaddress.ip_address(text.strip("[]"))
    return (getattr(address, "ipv4_mapped", None) or address).packed


# By key type. Python's IDNA is not memberd's, so a domain must already be in punycode.
CANONICAL: list[Callable[[str], bytes]] = [
    lambda text: text.encode(),
    lambda text: unicodedata.normalize("NFC", text).encode(),
    lambda text: unicodedata.normalize("NFC", unicodedata.normalize("NFD", text).casefold()).encode(),
    lambda text: uuid.UUID(text).bytes if "-" in text else bytes.fromhex(text),
    lambda text: uuid.UUID(text).bytes,
    lambda text: text.encode("ascii").lower().removesuffix(b"."),
    ip_bytes,
]


class Filter:
    def __init__(self, file: bytes) -> None:
        magic, form, count, size, checksum, _, _, _, key_type = struct.unpack_from("<8sIIQQQQdQ", file)
        if magic != b"\x89MBRD\r\n\x1a" or form != 1 or size != len(file):
            raise ValueError("this is not a whole memberd file of format 1")
        directory = file[64 : 64 + 32 * count]
        if xxh3_64_intdigest(file[:24] + file[32:64] + directory) != checksum:
            raise ValueError("the header's checksum does not match")
        entries = {kind: rest for kind, *rest in struct.iter_unpack("<4Q", directory)}
        offset, length, checksum = entries[2]
        section = file[offset : offset + length]
        blocks = [xxh3_64_intdigest(section[at : at + 2**20]) for at in range(0, length, 2**20)]
        hash_id, self.size, self.hashes, self.seed = struct.unpack_from("<4Q", section)
        if xxh3_64_intdigest(struct.pack(f"<{len(blocks)}Q", *blocks)) != checksum or hash_id != 1:
            raise ValueError("the filter's checksum does not match, or its hash is unknown")
        self.bits = section[64:]
        self.canonical = CANONICAL[key_type]

    def positions(self, key: str) -> Iterator[int]:
        high, low = divmod(xxh3_128_intdigest(self.canonical(key), seed=self.seed), 2**64)
        for index in range(self.hashes):
            state = (low + index * (high | 1)) & MASK
            product = state * (state ^ 0xE7037ED1A0B428DB)
            yield (((product >> 64) ^ (product & MASK)) * self.size) >> 64

    def __contains__(self, key: str) -> bool:
        return key != "" and all(self.bits[at // 8] >> (at % 8) & 1 for at in self.positions(key))


if __name__ == "__main__":
    bloom = Filter(Path(sys.argv[1]).read_bytes())
    for line in sys.stdin:
        key = line.removesuffix("\n").removesuffix("\r")
        print("maybe" if key in bloom else "no", key, sep="\t")
