"""The program behind the files in this folder. It uses most sorts of event."""

import queue
import threading


class Cart:
    def __init__(self):
        self.lock = threading.Lock()
        self.items = {}
        self.total = 0

    def add(self, name):
        with self.lock:
            self.items[name] = self.items.get(name, 0) + 1
            self.total += 1

    def discount(self):
        self.total -= 1

    def merge(self, other):
        with self.lock, other.lock:
            for name in other.items:
                self.items.setdefault(name, 1)
            self.total += other.total


class Store:
    def __init__(self):
        self.changed = threading.Condition()
        self.cart = Cart()
        self.orders = []

    def order(self, name):
        with self.changed:
            self.cart.add(name)
            self.orders.append(name)
            self.changed.notify()

    def ship(self):
        with self.changed:
            while not self.orders:
                self.changed.wait()
            return self.orders.pop()


def in_thread(job, *arguments):
    thread = threading.Thread(target=job, args=arguments)
    thread.start()
    return thread


def main():
    store, left, right, shipped = Store(), Cart(), Cart(), queue.SimpleQueue()
    threads = [in_thread(lambda: shipped.put(store.ship())), in_thread(store.order, "tea")]
    threads += [in_thread(store.order, "jam"), in_thread(left.add, "tea"), in_thread(left.discount)]
    shipped.get()
    for thread in threads:
        thread.join()
    in_thread(left.merge, right).join()
    in_thread(right.merge, left).join()


main()
