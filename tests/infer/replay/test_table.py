from hypothesis import given, seed, settings
from hypothesis import strategies as st

from atomicinfer.infer.replay.table import Table

KEYS = st.integers(0, 90) | st.integers(0, 2**63 - 1)


@seed(1)
@settings(database=None, deadline=None)
@given(st.lists(st.tuples(st.booleans(), KEYS), min_size=150, max_size=400))
def test_a_table_is_a_dict(steps):
    table, model = Table(), {}
    for value, (puts, key) in enumerate(steps):
        if puts:
            table.put(key, value)
            model[key] = value
        else:
            assert table.pop(key) == model.pop(key, None)
    assert [table.get(key) for _, key in steps] == [model.get(key) for _, key in steps]
    assert sorted(table.values()) == sorted(model.values())
