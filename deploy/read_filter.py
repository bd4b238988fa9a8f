"""Reads a memberd filter file, as docs/reference/formats.md describes it. Needs `pip install xxhash`.

Usage: python3 read_filter.py FILE < keys.txt
"""

import ipaddress
import re
import socket
import struct
import sys
import unicodedata
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import quote, unquote, unquote_to_bytes

from xxhash import xxh3_64_intdigest, xxh3_128_intdigest

MASK = 2**64 - 1
FILTER, REQUIRED = 2, 2**63
LEVELS, EXCEPTIONS = REQUIRED + 4, REQUIRED + 5
IP, EMAIL, URL = 6, 8, 9
PAGE, QUERY = 126, 127
UNESCAPED = bytes(byte for byte in range(0x21, 0x7F) if byte not in b"#%")


def ip_bytes(text: str) -> bytes:
    address = ipaddress.ip_address(text.strip("[]"))
    return (getattr(address, "ipv4_mapped", None) or address).packed


def domain_bytes(text: str) -> bytes:
    return text.encode("ascii").lower().removesuffix(b".")


def int_bytes(text: str) -> bytes:
    number = int(text) if re.fullmatch(r"[+-]?[0-9]+", text) else float(text)
    is_lossy = isinstance(number, float) and not (number.is_integer() and abs(number) < 2**53)
    if is_lossy or not -(2**63) <= number < 2**64:
        raise ValueError("not a whole number from -2**63 to 2**64 - 1")
    return (int(number) + 2**64).to_bytes(9, "big")


def email_bytes(text: str) -> bytes:
    if text.endswith(">"):
        text = text[text.rindex("<") + 1 : -1].strip()
    if text.lower().startswith("mailto:"):
        text = unquote(text[7:].partition("?")[0])
    local, domain = text.rsplit("@", 1)
    return "".join(letter.lower()[0] for letter in local).encode() + b"@" + domain_bytes(domain)


def unescape(text: bytes) -> bytes:
    while (plain := unquote_to_bytes(text)) != text:
        text = plain
    return text


def resolve_dots(rest: bytes) -> bytes:
    path, mark, query = rest.partition(b"?")
    segments: list[bytes] = []
    dots = b""
    for segment in re.split(rb"[/\\]", path)[1:]:
        dots = segment.lower().replace(b"%2e", b".")
        if dots == b"..":
            segments = segments[:-1]
        elif dots != b".":
            segments.append(segment)
    return b"/" + b"/".join(segments + [b""] * (dots in (b".", b".."))) + mark + query


def host_bytes(text: str) -> bytes:
    host = re.sub(rb"\.+", b".", unescape(text.encode("ascii")).lower()).strip(b".")
    if not host.decode(errors="ignore").isascii():
        raise ValueError("the host must be in punycode")
    if host.startswith(b"["):
        address = ipaddress.IPv6Address(host[1:-1].decode())
        if address.ipv4_mapped or address in ipaddress.ip_network("64:ff9b::/96"):
            return socket.inet_ntoa(address.packed[12:]).encode()
        return f"[{address}]".encode()
    try:
        is_numeric = re.fullmatch(rb"[0-9][0-9a-fx.]*", host)
        numbers = re.sub(rb"\b0x\b", b"0", host)
        return socket.inet_ntoa(socket.inet_aton(numbers.decode())).encode() if is_numeric else host
    except OSError:
        return host


def url_bytes(text: str) -> bytes:
    text = re.sub(r"[\t\r\n]|^[\0- ]+|[\0- ]+$", "", text).partition("#")[0]
    text = re.sub(r"(?i)^((https?|ftp|wss?):[/\\]*|([a-z0-9+.-]+:)?//)", "", text)
    authority = re.split(r"[/\\?]", text)[0]
    host = host_bytes(re.sub(r"^.*@|:[0-9]*$", "", authority))
    rest = resolve_dots(unescape(resolve_dots(text[len(authority) :].encode())))
    path, mark, query = rest.partition(b"?")
    return quote(host + re.sub(rb"/+", b"/", path) + mark + query, UNESCAPED).encode()


# For each key type, the function that gives a key's canonical bytes. Python's IDNA differs from
# memberd's, so a domain must already be in punycode.
CANONICAL: list[Callable[[str], bytes]] = [
    lambda text: text.encode(),
    lambda text: unicodedata.normalize("NFC", text).encode(),
    lambda text: unicodedata.normalize("NFC", unicodedata.normalize("NFD", text).casefold()).encode(),
    lambda text: uuid.UUID(text).bytes if "-" in text else bytes.fromhex(re.sub("^0[xX]|:", "", text)),
    lambda text: uuid.UUID(text).bytes,
    domain_bytes,
    ip_bytes,
    int_bytes,
    email_bytes,
    url_bytes,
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
        if magic != b"\x89MBRD\r\n\x1a" or form not in (1, 2, 3) or size != len(file):
            raise ValueError("this is not a whole memberd file of format 1, 2 or 3")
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
        self.key_type = key_type
        levels = read_section(file, *entries[LEVELS]) if LEVELS in entries else b"\x01"
        self.has_keys = any(levels[:8])
        self.masks = [int.from_bytes(levels[at : at + 16], "little") for at in (8, 24, 40, 56)]

    def wider_names(self, name: bytes) -> Iterator[bytes]:
        labels = name.split(b".")
        for depth in range(1, len(labels) + 1):
            parent = b".".join(labels[-depth:])
            if self.masks[0] >> depth & 1:
                yield b"." + parent
            if self.masks[1] >> depth & 1 and parent != name:
                yield b"*." + parent

    def url_candidates(self, key: bytes) -> Iterator[bytes]:
        host = key[: key.index(b"/")]
        path, mark, query = key[len(host) :].partition(b"?")
        ends = [at + 1 for at, byte in enumerate(path) if byte == ord("/")]
        paths = {depth: path[:end] for depth, end in enumerate(ends[:PAGE])}
        if not path.endswith(b"/"):
            paths[PAGE] = path
        if mark:
            paths[QUERY] = path + mark + query
        hosts = [(host, self.masks[2] | self.has_keys << QUERY)]
        for name, mask in hosts + [(name, self.masks[3]) for name in self.wider_names(host)]:
            yield from (name + rest for level, rest in paths.items() if mask >> level & 1)

    def candidates(self, key: bytes) -> Iterator[bytes]:
        """The entries that would match a canonical key, at the levels that the list has."""
        if self.key_type == URL and any(self.masks):
            yield from self.url_candidates(key)
            return
        if self.has_keys:
            yield key
        if self.key_type == IP:
            bits, address = 8 * len(key), int.from_bytes(key, "big")
            for length in range(bits):
                if self.masks[bits == 128] >> length & 1:
                    first = address >> (bits - length) << (bits - length)
                    yield first.to_bytes(len(key), "big") + bytes([length])
        elif self.key_type == EMAIL:
            domain = key.rpartition(b"@")[2]
            if self.masks[0] & 1:
                yield b"@" + domain
            yield from (b"@" + name for name in self.wider_names(domain))
        else:
            yield from self.wider_names(key)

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
