"""The Python side of interop_test.go: peer.py write|read HOST:PORT."""
import sys
import zlib

from pymemcache import serde
from pymemcache.client.base import Client

VALUES = {
    "str": "h\u00e9llo",
    "empty-str": "",
    "long-str": "h\u00e9llo " * 100,
    "bytes": b"\x00\xff",
    "long-bytes": b"\x00\xff" * 300,
}


class Zlib:
    """Debian's 3.5.2 reserves FLAG_COMPRESSED, but has no CompressedSerde to set it."""

    def serialize(self, key, value):
        data, flags = serde.pickle_serde.serialize(key, value)
        if len(data) <= 400:
            return data, flags
        return zlib.compress(data), flags | serde.FLAG_COMPRESSED

    def deserialize(self, key, data, flags):
        if flags & serde.FLAG_COMPRESSED:
            data = zlib.decompress(data)
        return serde.pickle_serde.deserialize(key, data, flags)


mode, address = sys.argv[1:]
host, port = address.rsplit(":", 1)


def connect(prefix, codec):
    return Client((host, int(port)), serde=codec, key_prefix=prefix, default_noreply=False, timeout=30)


plain = connect(b"plain:", serde.pickle_serde)
packed = connect(b"zlib:", getattr(serde, "compressed_serde", Zlib()))
for client in plain, packed:
    if mode == "write":
        client.set_many({**VALUES, "pickle": ["item"] * 500, "int": 12})
    elif client.get_many(list(VALUES)) != VALUES:
        sys.exit("read %r" % client.get_many(list(VALUES)))
if mode == "write":
    connect(b"", None).set("no-serde", "hello")
