"""Runs pymemcache's commands on a sidecar, and then those on standard input."""
import sys

from pymemcache import serde
from pymemcache.client.base import Client

c = Client((sys.argv[1], int(sys.argv[2])), serde=serde.pickle_serde)

c.set("py:a", {"x": 1})  # noreply, by default
assert c.get("py:a") == {"x": 1}
assert c.set_many({"py:%d" % i: i for i in range(200)}, expire=100) == []
assert c.get_many(["py:%d" % i for i in range(300)]) == {"py:%d" % i: i for i in range(200)}
assert c.add("py:b", b"m", noreply=False) and not c.add("py:b", b"n", noreply=False)
assert c.append("py:b", b"z", noreply=False) and c.prepend("py:b", b"a", noreply=False)
assert not c.replace("py:none", b"x", noreply=False)
value, cas = c.gets("py:b")
assert value == b"amz"
assert c.cas("py:b", b"new", cas) is True and c.cas("py:b", b"late", cas) is False
assert c.cas("py:none", b"x", cas) is None
assert c.incr("py:7", 3) == 10 and c.decr("py:7", 11) == 0 and c.incr("py:none", 1) is None
assert c.touch("py:b", 100, noreply=False) and not c.touch("py:none", 100, noreply=False)
assert c.delete("py:b", noreply=False) and not c.delete("py:b", noreply=False)
c.delete_many(["py:%d" % i for i in range(200)])
assert c.get_many(["py:0", "py:199"]) == {}
c.set("py:large", b"x" * 900_000)
assert len(c.get("py:large")) == 900_000
assert c.stats()[b"cmd_get"] > 300 and c.version().startswith(b"1.6")
print("ready", flush=True)

for line in sys.stdin:
    verb, *args = line.split()
    if verb == "set":
        assert c.set(args[0], args[1].encode(), noreply=False)
        values = []
    elif verb == "delete":
        c.delete(args[0], noreply=False)
        values = []
    elif len(args) == 1:
        values = [c.get(args[0], b"-")]
    else:
        found = c.get_many(args)
        values = [found.get(key, b"-") for key in args]
    print(b" ".join(values).decode(), flush=True)
