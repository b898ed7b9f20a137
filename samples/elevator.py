"""Lifts that compete for the people waiting on the floors of a building.

One lock guards a floor, yet it holds two independent things: the people and the flag for
going up, and the people and the flag for going down.
"""

import random
import threading
import time
from typing import NamedTuple

SEED = 2
FLOORS = 6
LIFTS = 3
PEOPLE = 60


class Person(NamedTuple):
    ticket: int
    origin: int
    destination: int


class Floor:
    """Who waits here. A raised flag means that a lift is on its way for those people."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.up_people: list[Person] = []
        self.up_flag = False
        self.down_people: list[Person] = []
        self.down_flag = False


class Controls:
    """The call buttons, and the only code that touches the floors."""

    def __init__(self, floors: list[Floor]) -> None:
        self.floors = floors

    def call_up(self, person: Person) -> None:
        floor = self.floors[person.origin]
        with floor.lock:
            floor.up_people.append(person)

    def call_down(self, person: Person) -> None:
        floor = self.floors[person.origin]
        with floor.lock:
            floor.down_people.append(person)

    def claim_up(self, level: int) -> bool:
        """Reserve the people going up, unless there are none or another lift was first."""
        floor = self.floors[level]
        with floor.lock:
            if floor.up_flag or not floor.up_people:
                return False
            floor.up_flag = True
            return True

    def claim_down(self, level: int) -> bool:
        """Reserve the people going down, unless there are none or another lift was first."""
        floor = self.floors[level]
        with floor.lock:
            if floor.down_flag or not floor.down_people:
                return False
            floor.down_flag = True
            return True

    def board_up(self, level: int) -> list[Person]:
        floor = self.floors[level]
        with floor.lock:
            assert floor.up_flag, "boarding without a claim"
            people, floor.up_people = floor.up_people, []
            floor.up_flag = False
            return people

    def board_down(self, level: int) -> list[Person]:
        floor = self.floors[level]
        with floor.lock:
            assert floor.down_flag, "boarding without a claim"
            people, floor.down_people = floor.down_people, []
            floor.down_flag = False
            return people


class Lift(threading.Thread):
    """Answers the nearest call until the building closes and no call is left."""

    def __init__(
        self, controls: Controls, opening: threading.Barrier, closing: threading.Event
    ) -> None:
        super().__init__()
        self.controls = controls
        self.opening = opening
        self.closing = closing
        self.level = 0
        self.delivered: list[Person] = []
        self.parked = False

    def run(self) -> None:
        self.opening.wait()
        while not self.closing.is_set():
            if not self.answer_call():
                self.closing.wait(0.001)
        # Someone may have called between the last look and closing time.
        while self.answer_call():
            pass
        self.parked = True

    def answer_call(self) -> bool:
        for level in sorted(range(FLOORS), key=self.distance_to):
            if self.controls.claim_up(level):
                self.move_to(level)
                self.deliver(self.controls.board_up(level))
                return True
            if self.controls.claim_down(level):
                self.move_to(level)
                self.deliver(self.controls.board_down(level))
                return True
        return False

    def deliver(self, riders: list[Person]) -> None:
        for rider in sorted(riders, key=lambda rider: abs(rider.destination - rider.origin)):
            self.move_to(rider.destination)
            self.delivered.append(rider)

    def distance_to(self, level: int) -> int:
        return abs(level - self.level)

    def move_to(self, level: int) -> None:
        while self.level != level:
            self.level += 1 if level > self.level else -1
            time.sleep(0)


def main() -> None:
    rng = random.Random(SEED)
    people = [Person(ticket, *rng.sample(range(FLOORS), 2)) for ticket in range(PEOPLE)]
    controls = Controls([Floor() for _ in range(FLOORS)])
    opening, closing = threading.Barrier(LIFTS + 1), threading.Event()
    lifts = [Lift(controls, opening, closing) for _ in range(LIFTS)]
    for lift in lifts:
        lift.start()

    try:
        opening.wait()
        for person in people:
            if person.destination > person.origin:
                controls.call_up(person)
            else:
                controls.call_down(person)
            time.sleep(0)
    finally:
        closing.set()
    for lift in lifts:
        lift.join()

    assert all(lift.parked for lift in lifts), "a lift broke down"
    assert sorted(person for lift in lifts for person in lift.delivered) == people
    print(f"elevator: {LIFTS} lifts delivered {len(people)} people")


if __name__ == "__main__":
    main()
