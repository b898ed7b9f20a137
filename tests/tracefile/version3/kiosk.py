"""The program behind the files in this folder. It uses the events that version 3 added."""

import sqlite3

db = sqlite3.connect(":memory:")
db.executescript("CREATE TABLE stock (item text, n int); INSERT INTO stock VALUES ('tea', 5)")


def application(environ, start_response):
    item = environ["QUERY_STRING"]
    with db:
        (n,) = db.execute("SELECT n FROM stock WHERE item = ?", (item,)).fetchone()
        db.execute("UPDATE stock SET n = ? WHERE item = ?", (n - 1, item))
    start_response("204 No Content", [])
    return []
