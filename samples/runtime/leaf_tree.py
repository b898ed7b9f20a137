"""Lime's leaf-oriented tree: the keys are in the leaves, and inner nodes only guide the search.

An inner node takes a key and returns. Its action hands the key to a child, and until then the
guard of `has` keeps a search from overtaking the key.
"""

import random
from concurrent.futures import ThreadPoolExecutor

from atomicinfer.runtime import Workers, action, atomic_set, guarded


@atomic_set("key", "pending", "children", "adding")
class Node:
    def __init__(self, key: int) -> None:
        self.key = key
        self.pending = 0
        self.children: tuple[Node, Node] | None = None
        self.adding = False

    @guarded(lambda self: not self.adding)
    def add(self, key: int) -> None:
        if self.children is not None:
            self.pending, self.adding = key, True
        elif key != self.key:
            self.key, larger = sorted((key, self.key))
            self.children = Node(self.key), Node(larger)

    @guarded(lambda self: not self.adding)
    def has(self, key: int) -> bool:
        if self.children is None:
            return key == self.key
        return self.children[key > self.key].has(key)

    @action(lambda self: self.adding)
    def do_add(self) -> None:
        assert self.children is not None
        self.children[self.pending > self.key].add(self.pending)
        self.adding = False


def insert(root: Node, key: int) -> None:
    root.add(key)
    assert root.has(key), "a search overtook its key"


def main() -> None:
    keys = random.Random(0).sample(range(60), 30)
    with Workers(4), ThreadPoolExecutor(3) as clients:
        root = Node(keys[0])
        for future in [clients.submit(insert, root, key) for key in keys]:
            future.result()
        assert [key for key in range(60) if root.has(key)] == sorted(keys)
    print("the tree has its 30 keys and no other")


if __name__ == "__main__":
    main()
