"""Guards of methods. They depart from Jeeg in these ways:

- `event("get")` is the last completed method, as in the paper's semantics. Its examples write
  `Previous (event == get)` for that; here `previous(event("get"))` is the one before.
- Unsynchronised methods are not in the history, and predicates may read other objects.
- `guard` takes the place of XML files, and `super_guard` that of `super.getConstr`.
- Time-outs are an addition.
"""
