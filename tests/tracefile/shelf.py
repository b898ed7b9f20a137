"""A program that every release has accepted. Never change it."""

import threading


class Shelf:
    def __init__(self):
        self.items, self.weight = 0, 0
        self.lock = threading.Lock()
        self.visits = 0

    def add(self, weight):
        items, total = self.items, self.weight
        self.items, self.weight = items + 1, total + weight

    def is_plausible(self):
        return self.weight == 2 * self.items

    def visit(self):
        with self.lock:
            self.visits += 1


def stock(shelf):
    for _ in range(50):
        shelf.add(2)
        shelf.is_plausible()
        shelf.visit()


shelf = Shelf()
threads = [threading.Thread(target=stock, args=(shelf,)) for _ in range(3)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
