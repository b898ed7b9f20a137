"""Shapes of program that could make a tracer blow up. The argument names one."""

import sys
import threading

lock = threading.Lock()


class Node:
    def __init__(self, successor=None):
        self.successor = successor
        self.neighbours = []
        self.visits = 0

    def visit(self):
        with lock:
            self.visits += 1

    def spread(self, depth):
        self.visit()
        for neighbour in self.neighbours if depth else ():
            neighbour.spread(depth - 1)

    def descend(self):
        self.visit()
        if self.successor:
            self.successor.descend()


def together(count, job):
    threads = [threading.Thread(target=job) for _ in range(count)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def chain(length):
    head = None
    for _ in range(length):
        head = Node(head)
    return head


def threads():
    """200 threads at once, which meet at a barrier again and again."""
    node, barrier = Node(), threading.Barrier(200)

    def job():
        for _ in range(20):
            barrier.wait()
            for _ in range(50):
                node.visit()

    together(200, job)


def short_threads():
    """10,000 threads, half of them one after the other."""
    node = Node()
    for _ in range(5000):
        together(1, node.visit)
    together(5000, node.visit)


def linked_list():
    head = chain(1_000_000)

    def job():
        node = head
        while node:
            node.visit()
            node = node.successor

    together(2, job)


def big_dict():
    table = dict.fromkeys(range(1_000_000), 0)

    def job():
        for key in range(1_000_000):
            with lock:
                table[key] += 1

    together(2, job)


def cycles():
    """Every one of 60 objects refers to every other."""
    nodes = [Node() for _ in range(60)]
    for node in nodes:
        node.neighbours += nodes
    together(2, lambda: nodes[0].spread(3))


def recursion():
    head = chain(900)
    together(4, lambda: [head.descend() for _ in range(20)])


if __name__ == "__main__":
    globals()[sys.argv[1]]()
