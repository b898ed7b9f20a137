"""Each client's statements are followed, and none of their values is kept."""

import textwrap

import pytest
from twins import only_alarm, twin

from support import Project, alarms, sets_of

SECRET = "hunter2-4711"
THREADS = """
import threading
threads = [threading.Thread(target=add) for _ in range(2)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
"""
TASKS = """
async def main():
    await prepare()
    await asyncio.gather(add(), add())
asyncio.run(main())
"""
MAKE = '''
import asyncio, os
SECRET = os.environ["SECRET"]
MAKE = f"""DROP TABLE IF EXISTS visits; CREATE TABLE visits (page text PRIMARY KEY, n int);
    INSERT INTO visits VALUES ('{SECRET}', 0)"""
'''
SQLITE = """
    import sqlite3
    sqlite3.connect("db").executescript(MAKE)
    def add():
        with sqlite3.connect("db") as db:
            (n,) = db.execute("SELECT n FROM visits WHERE page = ?", (SECRET,)).fetchone()
            db.execute("UPDATE visits SET n = ? WHERE page = ?", (n + 1, SECRET))  # racy
            db.execute("UPDATE visits SET n = n + 1 WHERE page = ?", (SECRET,))  # safe
"""
# The module, the server, the advice and the program.
CLIENTS = {
    "sqlite3": (None, "SET n = n + n", SQLITE),
    "aiosqlite": (
        None,
        "BEGIN IMMEDIATE",
        """
        import aiosqlite
        async def prepare():
            async with aiosqlite.connect("db") as db:
                await db.executescript(MAKE)
        async def add():
            async with aiosqlite.connect("db") as db:
                await db.execute("BEGIN IMMEDIATE")  # safe
                rows = await db.execute("SELECT n FROM visits WHERE page = :p", {"p": SECRET})
                (n,) = await rows.fetchone()
                await db.execute("UPDATE visits SET n = ? WHERE page = ?", (n + 1, SECRET))
                await db.commit()
        """,
    ),
    "psycopg": (
        "postgresql",
        "FOR UPDATE",
        """
        import psycopg
        with psycopg.connect(os.environ["DATABASE_URL"]) as db:
            db.execute(MAKE)
        def add():
            with psycopg.connect(os.environ["DATABASE_URL"]) as db:
                sql = "SELECT n FROM visits WHERE page = %(page)s"
                sql += " FOR UPDATE"  # safe
                (n,) = db.execute(sql, {"page": SECRET}).fetchone()
                db.execute("UPDATE visits SET n = %s WHERE page = %s", (n + 1, SECRET))
        """,
    ),
    "asyncpg": (
        "postgresql",
        "FOR UPDATE",
        """
        import asyncpg
        async def prepare():
            db = await asyncpg.connect(os.environ["DATABASE_URL"])
            await db.execute(MAKE)
            await db.close()
        async def add():
            db = await asyncpg.connect(os.environ["DATABASE_URL"])
            async with db.transaction():
                sql = "SELECT n FROM visits WHERE page = $1"
                sql += " FOR UPDATE"  # safe
                n = await db.fetchval(sql, SECRET)
                await db.execute("UPDATE visits SET n = $1 WHERE page = $2", n + 1, SECRET)
            await db.close()
        """,
    ),
    "sqlalchemy": (
        "postgresql",
        "with_for_update()",
        """
        from sqlalchemy import create_engine, orm
        engine = create_engine(os.environ["DATABASE_URL"].replace(":", "+psycopg:", 1))
        class Base(orm.DeclarativeBase): pass
        class Visits(Base):
            __tablename__ = "visits"
            page: orm.Mapped[str] = orm.mapped_column(primary_key=True)
            n: orm.Mapped[int]
        with engine.begin() as db:
            db.exec_driver_sql(MAKE)
        def add():
            with orm.Session(engine) as session, session.begin():
                row = session.get(Visits, SECRET)  # racy
                row = session.get(Visits, SECRET, with_for_update=True)  # safe
                row.n += 1
        """,
    ),
    "redis": (
        "redis",
        "INCR",
        """
        import redis
        db = redis.from_url(os.environ["REDIS_URL"])
        def add():
            key = f"visits:{SECRET}"
            db.set(key, int(db.get(key) or 0) + 1)  # racy
            db.incr(key)  # safe
        """,
    ),
}


def analyze(project, source, env=None):
    project.write("app.py", MAKE + source + (TASKS if "async def" in source else THREADS))
    env = {"SECRET": SECRET} | (env or {})
    done = project.command("record", "-o", project.trace, "app.py", env=env)
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr
    return project.analysis()


@pytest.mark.parametrize("client", CLIENTS)
def test_a_lost_update_and_its_cure(tmp_path, request, client):
    pytest.importorskip(client)
    server, advice, source = CLIENTS[client]
    project, env = Project(tmp_path), server and request.getfixturevalue(server)
    finding = only_alarm(analyze(project, twin(source, "racy"), env))
    assert finding.kind == "store-lost-update"
    assert finding.fields == ("redis.visits:{SECRET}" if client == "redis" else "visits.n",)
    assert {step.position.function for step in finding.steps} == {"app.add"}
    assert advice in finding.fix
    assert "Lock" not in finding.fix
    assert all(SECRET.encode() not in each.read_bytes() for each in project.trace.iterdir())
    assert alarms(analyze(project, twin(source, "safe"), env)) == []


def test_threads_that_keep_to_their_own_rows_do_not_race(project):
    source = twin(SQLITE, "racy").replace("    with", "    SECRET = pages.pop()\n    with")
    source += """pages = ["a", "b"]
sqlite3.connect("db").executescript("INSERT INTO visits VALUES ('a', 0), ('b', 0)")
"""
    assert alarms(analyze(project, source)) == []


def test_columns_that_change_together_are_a_set(project):
    source = """
        import sqlite3
        sqlite3.connect("db").execute("CREATE TABLE carts (id int, size int, total int, note text)")
        def add():
            with sqlite3.connect("db") as db:
                db.execute("UPDATE carts SET size = size + 1, total = total + 5 WHERE id = 1")
    """
    analysis = analyze(project, textwrap.dedent(source))
    assert sets_of(analysis, "carts") == [["size", "total"]]
    assert [each.function for each in analysis.units_of_work] == ["app.add"]


def test_a_statement_that_cannot_be_followed_is_named_without_its_values(project):
    source = """
        import contextlib, sqlite3
        def add():
            with contextlib.suppress(sqlite3.Error):
                sqlite3.connect("db").execute(f"UPDATE SET ( WHERE '{SECRET}'")
    """
    (caveat,) = analyze(project, textwrap.dedent(source)).recording.caveats
    assert "UPDATE SET ( WHERE" in caveat
    assert SECRET not in caveat


def test_a_driver_that_is_not_followed_is_named(project):
    project.write("site-packages/pymysql.py", "def connect(): pass")
    source = "import pymysql\ndef add(): pymysql.connect()\n"
    analysis = analyze(project, source, {"PYTHONPATH": "site-packages"})
    assert any("pymysql went unchecked" in each for each in analysis.recording.caveats)


def test_a_program_without_a_store_loads_no_parser(project):
    project.record("def add(): pass" + THREADS)
    code = "import atomicinfer, sys; atomicinfer.analyze('out.trace'); print(*sys.modules)"
    modules = project.python("-c", code).stdout.split()
    assert "atomicinfer.infer.replay.machine" in modules
    assert "sqlglot" not in modules


def test_confirm_proves_it_on_the_real_server(tmp_path, postgresql):
    pytest.importorskip("psycopg")
    project, source = Project(tmp_path), twin(CLIENTS["psycopg"][2], "racy")
    report = 'print(psycopg.connect(os.environ["DATABASE_URL"]).execute("TABLE visits").fetchone())'
    project.write("app.py", MAKE + source + THREADS + report)
    words = "run", "--no-jitter", "--fail-on", "confirmed", "app.py"
    done = project.command(*words, env=postgresql | {"SECRET": "home"})
    assert done.returncode == 1
    assert "Made to fail" in done.stdout
