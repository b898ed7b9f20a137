"""The recorder understands the runtime's locks."""

import pytest

from support import alarms

PROGRAM = """
    import threading
    from atomicinfer.runtime import atomic_set, unit_of_work, view

    {on_class}
    class Counter:
        def __init__(self):
            self.count = self.total = 0
        {on_method}
        def add(self):
            self.count += 1
            self.total += 2
        def skip(self):
            self.count += 1

    counter = Counter()
    threads = [threading.Thread(target=job) for job in (counter.add, counter.add, counter.{last})]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
"""
DECLARATIONS = {
    "<count>": {"on_class": '@atomic_set("count", "total")', "on_method": "@unit_of_work"},
    "<views>": {
        "on_class": '@view("write", writes=("count", "total"), preferred=("add",))',
        "on_method": "",
    },
}


@pytest.mark.parametrize("lock", DECLARATIONS)
def test_a_declared_lock_is_a_guard(project, lock):
    analysis = project.analyze(PROGRAM.format(last="add", **DECLARATIONS[lock]))
    assert analysis.findings == ()
    assert [each.guarded_by for each in analysis.atomic_sets] == [(f"app.Counter.{lock}",)]


@pytest.mark.parametrize("lock", DECLARATIONS)
def test_a_method_outside_it_is_still_found(project, lock):
    (finding,) = alarms(project.analyze(PROGRAM.format(last="skip", **DECLARATIONS[lock])))
    assert finding.functions == ("app.Counter.skip",)
