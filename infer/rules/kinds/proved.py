"""No rule finds these. `confirm` makes them of notes and suspects that failed."""

from atomicinfer.infer.rules.hazards import Kind


class AtomicityViolation(Kind):
    name, title, precedence = "atomicity-violation", "Atomicity violation", 130
    meaning = "Two operations interleave, and end as neither order of the two does."


class OrderViolation(Kind):
    name, title, precedence = "order-violation", "Order violation", 140
    meaning = "Nothing orders two operations, and one of their orders raises."
