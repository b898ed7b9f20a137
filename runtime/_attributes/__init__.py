"""Memoised attributes. They depart from the paper in these ways:

- Each strongly connected component has its own fixed-point loop, which the paper leaves to future
  work. When the loop ends, all its circular attributes are memoised, not only the first.
- Algorithm 3 memoises nothing during a loop. Here a value that used no approximation is memoised at
  once, so an object that it makes keeps its identity from one iteration to the next.
- Every attribute publishes one value, as only higher-order and parameterised ones do there. A
  higher-order attribute is just a `@memoised` one that makes a node and sets its parent.
- Python has no compare-and-set, so a lock covers each comparison and store. Reading takes none.
- A collection attribute is asked of the root of its subtree. To collect for another node, pass
  that node as an argument. There are no rewrites.
"""
