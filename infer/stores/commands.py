"""The commands of Redis. Each is atomic, and so is a script."""

from functools import lru_cache

from atomicinfer.infer.stores.accesses import ITEM, KEY, Access, Meaning, Unreadable
from atomicinfer.tracefile.events import Op

# After a colon: "i" if an item follows the key; "*" if all operands are keys, and "2" if every
# other one is; "+" if the change is made from the old value.
_COMMANDS = {
    Op.GET: "GET GETEX GETRANGE GETBIT MGET:* HGET:i HMGET HGETALL HKEYS HVALS HSCAN LRANGE LINDEX "
    "SMEMBERS SSCAN SRANDMEMBER ZRANGE ZREVRANGE ZRANGEBYSCORE ZREVRANGEBYSCORE ZRANGEBYLEX ZSCAN "
    "ZSCORE:i ZMSCORE ZRANK ZREVRANK XRANGE XREVRANGE JSON.GET",
    Op.FIND: "EXISTS:* HEXISTS:i SISMEMBER:i SMISMEMBER LPOS TYPE",
    Op.SIZE: "HLEN LLEN SCARD ZCARD ZCOUNT XLEN STRLEN BITCOUNT PFCOUNT",
    Op.PUT: "SET SETEX PSETEX SETRANGE SETBIT MSET:2 HSET HMSET LSET JSON.SET GETSET:+ APPEND:+ "
    "INCR:+ INCRBY:+ INCRBYFLOAT:+ DECR:+ DECRBY:+ HINCRBY:i+ HINCRBYFLOAT:i+ ZINCRBY:+",
    Op.INSERT: "SADD:i ZADD RPUSH LPUSH RPUSHX LPUSHX LINSERT XADD PFADD",
    Op.ENSURE: "SETNX MSETNX:2 HSETNX:i",
    Op.DISCARD: "DEL:* UNLINK:* HDEL SREM ZREM LREM LTRIM XDEL XTRIM ZREMRANGEBYSCORE "
    "ZREMRANGEBYRANK ZREMRANGEBYLEX JSON.DEL",
    Op.REWRITE: "EVAL:* GETDEL LPOP RPOP BLPOP BRPOP SPOP ZPOPMIN ZPOPMAX BZPOPMIN BZPOPMAX LMOVE "
    "BLMOVE RPOPLPUSH BRPOPLPUSH SMOVE RENAME RENAMENX",
}
_KNOWN = {
    name: (op, manner)
    for op, names in _COMMANDS.items()
    for name, _, manner in (each.partition(":") for each in names.split())
}
# These use no key, or only its lifetime.
_IDLE = (
    "PING ECHO INFO TIME SELECT AUTH HELLO CLIENT CONFIG COMMAND CLUSTER SCRIPT FUNCTION DBSIZE "
    "FLUSHDB FLUSHALL KEYS SCAN PUBLISH MULTI EXEC DISCARD WAIT EXPIRE PEXPIRE EXPIREAT PEXPIREAT "
    "PERSIST TTL PTTL XREAD XREADGROUP XACK XGROUP"
)


@lru_cache(1 << 10)
def read(text: str, operands: int) -> Meaning:
    """`text` is the command's name, and " NX" if it has that option."""
    name, _, option = text.partition(" ")
    if name in _IDLE.split():
        return Meaning()
    if name == "UNWATCH":
        return Meaning(verb="unwatch")
    if name != "WATCH" and name not in _KNOWN:
        raise Unreadable(f"the Redis command {name}")
    op, manner = _KNOWN.get(name, (Op.FIND, "*"))
    op = Op.ENSURE if option else op
    keys = range(0, operands, 1 if "*" in manner else 2 if "2" in manner else max(operands, 1))
    # With one field and its value, HSET is about that item.
    has_item = "i" in manner or (name == "HSET" and operands == 3)
    item = {ITEM: 1} if has_item and operands > 1 else {}
    relative = frozenset([KEY] * ("+" in manner))
    accesses = (Access("", op, {KEY: at, **item}, relative=relative) for at in keys)
    is_claim = op == Op.ENSURE and name in ("SET", "SETNX")
    return Meaning(tuple(accesses), "watch" if name == "WATCH" else "hold" * is_claim)
