"""What the analysis takes to protect rows and keys is what protects them on a real server.

Each case is an operation with a gap between its read and its write. A rival runs the same in that
gap, until it ends or has to wait. The server then shows whether harm was done.
"""

import json
import textwrap

import pytest

from support import Project, alarms

RACE = """
import json, os, select, threading, time

harmed = {}

def race(operation, connect, is_waiting, failure):
    # How many of two went through. They take turns by pipes, which order nothing.
    (halted, halt), (resumed, resume), (ended, end) = os.pipe(), os.pipe(), os.pipe()
    wins = [False, False]

    def attempt(party, gap):
        try:
            with connect() as db:
                won = operation(db, gap)
            wins[party] = bool(won)
        except failure:
            pass

    def first():
        attempt(0, lambda: (os.write(halt, b"."), os.read(resumed, 1)))

    def second():
        os.read(halted, 1)
        attempt(1, lambda: None)
        os.write(end, b".")

    threads = [threading.Thread(target=first), threading.Thread(target=second)]
    for thread in threads:
        thread.start()
    while not select.select([ended], [], [], 0.01)[0] and not is_waiting():
        pass
    os.write(resume, b".")
    for thread in threads:
        thread.join()
    return sum(wins)
"""

# Each that is named `count_*` adds 1 to n; of the others, only one may go through.
COUNT = """
(n,) = db.execute("SELECT n FROM @ WHERE id = 1{}").fetchone()
gap()
db.execute(f"UPDATE @ SET n = {{n + 1}} WHERE id = 1")
return True
"""
LIMIT = """
if db.execute("SELECT count(*) FROM @").fetchone()[0] < 2:
    gap()
    db.execute("INSERT INTO @ (n) VALUES (5)")
    return True
"""
SIGN_UP = """
if not db.execute("SELECT 1 FROM @ WHERE {0} = 'ann'").fetchone():
    gap()
    try:
        db.execute("INSERT INTO @ ({0}) VALUES ('ann')")
    except driver.IntegrityError:
        return False
    return True
"""
CLAIM = """
(n,) = db.execute("SELECT n FROM @ WHERE id = 1").fetchone()
if n == 0:
    gap()
"""
BEGIN = 'db.execute("BEGIN")\n'
REPEATABLE = 'db.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")\n'
SERIALIZABLE = 'db.execute("BEGIN ISOLATION LEVEL SERIALIZABLE")\n'
PARENT = 'db.execute("SELECT id FROM parents WHERE id = 1 FOR UPDATE")\n'
PLAIN, LOCKED = COUNT.format(""), COUNT.format(" FOR UPDATE")

ANY_SQL = {
    "count_in_autocommit": (True, PLAIN),
    "count_in_one_statement": (
        False,
        'gap()\ndb.execute("UPDATE @ SET n = n + 1 WHERE id = 1")\nreturn True',
    ),
    "count_by_upsert": (
        False,
        "gap()\n"
        'db.execute("INSERT INTO @ (id) VALUES (1) ON CONFLICT (id) DO UPDATE SET n = @.n + 1")\n'
        "return True",
    ),
    "count_with_version": (
        False,
        """
        n, version = db.execute("SELECT n, version FROM @ WHERE id = 1").fetchone()
        gap()
        sql = f"UPDATE @ SET n = {n + 1}, version = {version + 1} WHERE version = {version}"
        return db.execute(sql + " AND id = 1").rowcount == 1
        """,
    ),
    "limit_in_autocommit": (True, LIMIT),
    "sign_up_without_constraint": (True, SIGN_UP.format("name")),
    "sign_up_with_constraint": (False, SIGN_UP.format("email")),
    "claim_by_check": (
        True,
        CLAIM + '    db.execute("UPDATE @ SET n = 1 WHERE id = 1")\n    send()\n    return True',
    ),
    "claim_by_condition": (
        False,
        CLAIM + '    return db.execute("UPDATE @ SET n = 1 WHERE id = 1 AND n = 0").rowcount == 1',
    ),
}
SQLITE = ANY_SQL | {
    "count_after_begin_immediate": (False, 'db.execute("BEGIN IMMEDIATE")\n' + PLAIN),
    "count_after_begin": (False, BEGIN + PLAIN),
}
POSTGRESQL = ANY_SQL | {
    "count_at_read_committed": (True, BEGIN + PLAIN),
    "count_for_update": (False, BEGIN + LOCKED),
    "count_for_update_in_autocommit": (True, LOCKED),
    "count_for_update_in_an_earlier_transaction": (
        True,
        BEGIN + LOCKED.replace("gap()", 'db.execute("COMMIT")\n' + BEGIN + "gap()"),
    ),
    "count_for_share": (False, BEGIN + COUNT.format(" FOR SHARE")),
    "count_for_no_key_update": (False, BEGIN + COUNT.format(" FOR NO KEY UPDATE")),
    "count_for_key_share": (True, BEGIN + COUNT.format(" FOR KEY SHARE")),
    "count_at_repeatable_read": (False, REPEATABLE + PLAIN),
    "count_under_advisory_lock": (
        False,
        BEGIN + 'db.execute("SELECT pg_advisory_xact_lock(7)")\n' + PLAIN,
    ),
    "count_under_table_lock": (False, BEGIN + 'db.execute("LOCK TABLE @")\n' + PLAIN),
    "count_under_weak_table_lock": (
        True,
        BEGIN + 'db.execute("LOCK TABLE @ IN ROW EXCLUSIVE MODE")\n' + PLAIN,
    ),
    "limit_at_repeatable_read": (True, REPEATABLE + LIMIT),
    "limit_at_serializable": (False, SERIALIZABLE + LIMIT),
    "limit_under_parent_lock": (False, BEGIN + PARENT + LIMIT),
    "limit_under_shared_parent_lock": (True, BEGIN + PARENT.replace("UPDATE", "SHARE") + LIMIT),
    "limit_under_parent_lock_at_repeatable_read": (True, REPEATABLE + PARENT + LIMIT),
    "sign_up_for_update_of_no_row": (
        True,
        BEGIN + SIGN_UP.format("name").replace("= 'ann'", "= 'ann' FOR UPDATE"),
    ),
}
TABLES = """
def send(): pass
def connect(): return closing({connect})
def in_transaction(operation):
    def run(db, gap):
        won = operation(db, gap)
        db.commit()
        return won
    return run
main = {connect}
main.execute("CREATE TABLE parents (id int PRIMARY KEY)")
main.execute("INSERT INTO parents VALUES (1)")
for operation in operations:
    name = operation.__name__
    columns = "n int DEFAULT 0, version int DEFAULT 0, name text, email text UNIQUE"
    main.execute(f"CREATE TABLE {{name}} (id {key} PRIMARY KEY, {{columns}})")
    main.execute(f"INSERT INTO {{name}} (n) VALUES (0)")
    wins = race(in_transaction(operation), connect, lambda: {is_waiting}, driver.OperationalError)
    (n,) = main.execute(f"SELECT n FROM {{name}} WHERE id = 1").fetchone()
    harmed[name] = n != wins if name.startswith("count") else wins > 1
    assert wins
"""
ON_SQLITE = TABLES.format(
    connect='driver.connect("db", timeout=0, isolation_level=None)',
    key="integer",
    is_waiting="False",
)
ON_POSTGRESQL = TABLES.format(
    connect='driver.connect(os.environ["DATABASE_URL"], autocommit=True)',
    key="serial",
    is_waiting='main.execute("SELECT 1 FROM pg_locks WHERE NOT granted").fetchone()',
)

GET_AND_SET = 'n = int(db.get("@") or 0)\ngap()\ndb.set("@", n + 1)\n'
QUEUED = 'gap()\npipe.multi()\npipe.set("@", n + 1)\nreturn pipe.execute()'
REDIS = {
    "count_by_get_and_set": (True, GET_AND_SET + "return True"),
    "count_by_incr": (False, 'gap()\nreturn db.incr("@")'),
    "count_in_multi": (True, 'pipe = db.pipeline()\nn = int(db.get("@") or 0)\n' + QUEUED),
    "count_with_watch": (
        False,
        'pipe = db.pipeline()\npipe.watch("@")\nn = int(pipe.get("@") or 0)\n' + QUEUED,
    ),
    "count_watching_too_late": (
        True,
        'pipe = db.pipeline()\nn = int(db.get("@") or 0)\n'
        + QUEUED.replace("gap()", 'gap()\npipe.watch("@")'),
    ),
    "count_in_script": (
        False,
        "gap()\nreturn db.eval("
        "\"return redis.call('set', KEYS[1], (redis.call('get', KEYS[1]) or 0) + 1)\", 1, '@')",
    ),
    "count_under_lock": (
        False,
        'with db.lock("@:lock", blocking=False):\n'
        + textwrap.indent(GET_AND_SET, "    ")
        + "return True",
    ),
    "claim_by_exists": (
        True,
        'if not db.exists("@:owner"):\n    gap()\n    db.set("@:owner", 1)\n    return True',
    ),
    "claim_by_nx": (False, 'gap()\nreturn db.set("@:owner", 1, nx=True)'),
}
ON_REDIS = """
def connect(): return driver.from_url(os.environ["REDIS_URL"])
main = connect()
for operation in operations:
    name = operation.__name__
    wins = race(operation, connect, lambda: False, (driver.WatchError, driver.exceptions.LockError))
    harmed[name] = int(main.get(name)) != wins if name.startswith("count") else wins > 1
    assert wins
"""
EXCUSED = {
    "count_with_version": "conditional",
    "claim_by_condition": "conditional",
    "sign_up_with_constraint": "constraint",
    "count_at_repeatable_read": "snapshot",
    "count_with_watch": "watched",
}


def outcomes(folder, driver, cases, main, env=None):
    """For each case, whether it did harm and whether it got an alarm."""
    functions = (
        f"def {name}(db, gap):\n{textwrap.indent(textwrap.dedent(body), '    ')}\n".replace(
            "@", name
        )
        for name, (_, body) in cases.items()
    )
    source = f"import {driver} as driver\nfrom contextlib import closing\n{RACE}"
    source += f"{''.join(functions)}\noperations = {', '.join(cases)}\n"
    project = Project(folder)
    project.write("app.py", f"{source}{main}print(json.dumps(harmed))")
    done = project.command("record", "-o", project.trace, "app.py", env=env)
    assert done.returncode == 0, done.stderr
    analysis = project.analysis()
    blamed = {each.steps[0].position.function for each in alarms(analysis)}
    excused = {each.steps[0].position.function: each.excuse for each in analysis.findings}
    assert all(excused[f"app.{name}"] == EXCUSED[name] for name in EXCUSED.keys() & cases)
    assert blamed <= {f"app.{name}" for name in cases}
    return {name: (harm, f"app.{name}" in blamed) for name, harm in json.loads(done.stdout).items()}


def expected(cases):
    return {name: (is_racy, is_racy) for name, (is_racy, _) in cases.items()}


def test_sqlite(tmp_path):
    assert outcomes(tmp_path, "sqlite3", SQLITE, ON_SQLITE) == expected(SQLITE)


def test_postgresql(tmp_path, postgresql):
    pytest.importorskip("psycopg")
    found = outcomes(tmp_path, "psycopg", POSTGRESQL, ON_POSTGRESQL, postgresql)
    assert found == expected(POSTGRESQL)


def test_redis(tmp_path, redis):
    pytest.importorskip("redis")
    assert outcomes(tmp_path, "redis", REDIS, ON_REDIS, redis) == expected(REDIS)
