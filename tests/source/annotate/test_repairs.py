"""`--style locks` prefers a repair that needs no lock, where one is right."""

import pytest

REPAIRED = {
    "for handler in list(self.handlers.values()):": """
        class Emitter:
            def __init__(self):
                self.handlers = {0: int}
            def on(self):
                self.handlers[object()] = int
            def emit(self):
                for handler in self.handlers.values():
                    handler()
        emitter = Emitter()
        def emit():
            with suppress(RuntimeError): emitter.emit()
        race(emit, lambda: emitter.on())
    """,
    "    sessions.pop(key, None)\n": """
        sessions = {}
        def forget(key):
            if key in sessions:
                del sessions[key]
        def visit():
            sessions["a"] = 1
            with suppress(KeyError): forget("a")
        race(visit)
    """,
    "    try:\n        return pages[key]\n    except KeyError:": """
        pages = {}
        def look(key):
            if key in pages:
                return pages[key]
        def visit():
            pages["a"] = 1
            with suppress(KeyError): look("a")
            pages.pop("a", None)
        race(visit)
    """,
    "queues.setdefault(key, [])": """
        queues = {}
        def add(key):
            if key not in queues:
                queues[key] = []
            queues[key].append(1)
        race(lambda: add("a"))
    """,
    "link = self.link\n        if link is not None:\n            link.copy()": """
        class Client:
            def __init__(self):
                self.link = frozenset()
            def send(self):
                if self.link is not None:
                    self.link.copy()
            def close(self):
                self.link = None
        import os, threading, time
        client = Client()
        def close():
            while not os.path.exists("sent"): time.sleep(0.001)
            client.close()
        closing = threading.Thread(target=close)
        closing.start()
        client.send()
        open("sent", "w").close()
        closing.join()
        os.remove("sent")
    """,
    "        self.rows = (1, 2)\n        self.is_ready = True\n": """
        class Table:
            def __init__(self):
                self.is_ready, self.rows = False, None
            def load(self):
                self.is_ready = True
                self.rows = (1, 2)
            def first(self):
                if self.is_ready:
                    return self.rows
        table = Table()
        import threading, time
        loading = threading.Thread(target=table.load)
        loading.start()
        while not table.first(): time.sleep(0.001)
        loading.join()
    """,
    "params=None):\n    if params is None:\n        params = {}": """
        def query(text, params={}):
            params["q"] = text
            return params["q"]
        import threading
        race(lambda: query(threading.current_thread().name))
    """,
}


@pytest.mark.parametrize("result", REPAIRED)
def test_the_alarm_ends_and_no_lock_is_added(mend, result):
    text, _ = mend("\n        from contextlib import suppress" + REPAIRED[result])
    assert result in text
    assert "Lock" not in text


def test_a_key_that_is_claimed_gets_a_lock_and_no_setdefault(mend):
    text, _ = mend("""
        import threading
        owners, wins = {}, []
        def claim(key, name):
            if key not in owners:
                owners[key] = name
                wins.append(name)
        race(lambda: claim("a", threading.current_thread().name))
    """)
    assert "with _owners_lock:" in text
    assert "setdefault" not in text


LOCKED = {
    "the-loop-looks-items-up": """
        table = {0: 0}
        def total():
            for key in table:
                table[key]
        def churn():
            table[1] = 1
            table.pop(1, None)
        def read():
            with suppress(RuntimeError, KeyError): total()
        race(read, lambda: churn())
    """,
    "the-if-does-more": """
        sessions, closed = {}, []
        def forget(key):
            if key in sessions:
                del sessions[key]
                closed.append(key)
        def remember(key):
            sessions[key] = 1
        def visit():
            remember("a")
            with suppress(KeyError): forget("a")
        race(visit)
    """,
    "the-table-fills-itself": """
        from collections import defaultdict
        pages = defaultdict(int, a=1)
        def look(key):
            if key in pages:
                return pages[key]
        def drop(key):
            pages.pop(key, None)
        import os, threading, time
        def later():
            while not os.path.exists("looked"): time.sleep(0.001)
            drop("a")
        dropping = threading.Thread(target=later)
        dropping.start()
        look("a")
        open("looked", "w").close()
        dropping.join()
        os.remove("looked")
    """,
}


@pytest.mark.parametrize("why", LOCKED)
def test_a_lock_is_taken_where_the_repair_would_be_wrong(mend, why):
    text, _ = mend("\n        from contextlib import suppress" + LOCKED[why])
    assert "RLock" in text
    assert not any(each in text for each in ("list(", "except KeyError", "sessions.pop"))


# Each program ends by checking what the repair would have broken.
BROKEN_BY_A_REPAIR = {
    "the-check-is-an-elif": """
        sessions = {"a": 1, "b": 2}
        def forget(key, is_pinned):
            if is_pinned:
                pass
            elif key in sessions:
                del sessions[key]
        def drop():
            sessions.pop("a", None)
        in_turn(lambda: forget("a", False), drop)
        forget("b", True)
        assert "b" in sessions
    """,
    "the-return-has-several-lines": """
        pages = {"a": 1}
        def look(key):
            if key in pages:
                return (
                    pages[key]
                )
        def drop():
            pages.pop("a", None)
        in_turn(lambda: look("a"), drop)
        assert look("a") is None
    """,
    "the-field-is-read-only-if-there-is-an-object": """
        class Session:
            def __init__(self):
                self.link = frozenset()
            def close(self):
                self.link = None
        def send(session: Session):
            if session is not None and session.link is not None:
                session.link.copy()
        session = Session()
        in_turn(lambda: send(session), session.close)
        send(None)
    """,
    "a-callee-stores-the-field": """
        link = (1,)
        def renew():
            global link
            link = (2,)
        def close():
            global link
            link = None
        def first(is_stale):
            if link is not None:
                if is_stale:
                    renew()
                return link[0]
        in_turn(lambda: first(False), close)
        link = (1,)
        assert first(True) == 2
    """,
    "the-loop-adds-to-its-list": """
        todo = [2]
        def clear():
            todo.pop()
        def walk():
            seen = 0
            for each in todo:
                seen += 1
                if each > 2:
                    todo.append(each - 1)
            return seen
        in_turn(lambda: walk(), clear)
        todo[:] = [4]
        assert walk() == 3
    """,
    "the-work-reads-the-flag": """
        class Table:
            def __init__(self):
                self.is_ready, self.rows = False, None
            def load(self):
                self.is_ready = True
                self.rows = self.fetch()
            def fetch(self):
                return (1, 2) if self.is_ready else None
            def first(self):
                if self.is_ready:
                    return self.rows
        table = Table()
        in_turn(table.load, table.first)
        assert table.rows
    """,
    "the-store-replaces-an-entry": """
        queues = {"a": [1]}
        def restart(key):
            if key in queues:
                queues[key] = []
            queues[key].append(2)
        in_turn(lambda: restart("a"), lambda: restart("a"))
        assert queues["a"] == [2]
    """,
    "none-stands-for-no-entry": """
        queues = {"b": None}
        def add(key):
            queue = queues.get(key)
            if queue is None:
                queue = queues[key] = []
            queue.append(1)
        in_turn(lambda: add("a"), lambda: add("a"))
        add("b")
    """,
}


@pytest.mark.parametrize("why", BROKEN_BY_A_REPAIR)
def test_no_repair_changes_what_a_single_thread_does(mend, why):
    text, _ = mend(BROKEN_BY_A_REPAIR[why])
    assert "with _" in text
