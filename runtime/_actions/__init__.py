"""Actions of active objects. They depart from Lime in these ways:

- In Lime, every call on another object frees the caller's lock. Here, calls on objects without
  actions do so only while they wait, since their units of work promise to be atomic.
- Greenlets stand in for segmented stacks. One is used up only when an action parks.
- A parked action goes on in the worker where it began. There is one queue, and no work stealing.
- A blocked call sleeps until its object is used, and is not retried before.
- Quiescence, exceptions and time-outs are additions.
"""
