"""Transfers between accounts without a lock. When two overlap, money appears or vanishes.

They run in both directions, so locking the payer and then the payee would deadlock.
"""

from __future__ import annotations

import threading

OPENING = 100
ROUNDS = 20


class Account:
    def __init__(self, balance: int) -> None:
        self.balance = balance

    def deposit(self, amount: int) -> None:
        self.balance += amount

    def transfer(self, payee: Account, amount: int) -> None:
        left = self.balance - amount
        if left >= 0:
            self.balance = left
            payee.deposit(amount)

    def statement(self) -> int:
        return self.balance


def work(payer: Account, payee: Account, amount: int) -> None:
    for _ in range(ROUNDS):
        payer.transfer(payee, amount)


def main() -> None:
    first, second = Account(OPENING), Account(OPENING)
    threads = [
        threading.Thread(target=work, args=(first, second, 2)),
        threading.Thread(target=work, args=(second, first, 3)),
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    total = first.statement() + second.statement()
    assert total == 2 * OPENING, "the total changed"
    print(f"transfers: the accounts still hold {total}")


if __name__ == "__main__":
    main()
