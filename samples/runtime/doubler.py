"""Lime's delayed doubler: `store` returns at once, and an action does the work behind it."""

from atomicinfer.runtime import Workers, action, atomic_set, guarded, unit_of_work


@atomic_set("value", "doubled")
class DelayedDoubler:
    def __init__(self) -> None:
        self.value = 0
        self.doubled = True

    @unit_of_work
    def store(self, value: int) -> None:
        self.value, self.doubled = value, False

    @guarded(lambda self: self.doubled)
    def retrieve(self) -> int:
        return self.value

    @action(lambda self: not self.doubled)
    def double(self) -> None:
        self.value, self.doubled = 2 * self.value, True


def main() -> None:
    with Workers(2):
        doubler = DelayedDoubler()
        for value in range(20):
            doubler.store(value)
            assert doubler.retrieve() == 2 * value, "a value was not doubled exactly once"
    print("20 values were doubled")


if __name__ == "__main__":
    main()
