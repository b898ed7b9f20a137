"""A console window library, and several threads that log to the same windows.

A window's lock also guards its cursor, its pen and its cells, which have none of their own.
The screen's lock is always taken before a window's.
"""

import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

SEED = 5
LINES_PER_WORKER = 12
WIDTH = 10
HEIGHT = 3
COLOURS = {"red": 31, "green": 32, "blue": 34}
PLAIN = 39


class Pen:
    """The style of the characters to come."""

    def __init__(self) -> None:
        self.colour = PLAIN
        self.bold = False

    def choose(self, colour: int, bold: bool) -> None:
        self.colour = colour
        self.bold = bold

    def style(self) -> str:
        return f"\x1b[{int(self.bold)};{self.colour}m"


class Cell:
    """One character and its style."""

    def __init__(self) -> None:
        self.char = " "
        self.style = ""

    def paint(self, char: str, pen: Pen) -> None:
        self.char = char
        self.style = pen.style()

    def copy_from(self, other: "Cell") -> None:
        self.char = other.char
        self.style = other.style

    def render(self) -> str:
        return f"{self.style}{self.char}\x1b[0m" if self.style else self.char


class Cursor:
    """Where the next character goes."""

    def __init__(self) -> None:
        self.x = 0
        self.y = 0

    def advance(self) -> None:
        self.x += 1

    def start_row(self, y: int) -> None:
        self.x = 0
        self.y = y


def blank_row(width: int) -> list[Cell]:
    return [Cell() for _ in range(width)]


class Window:
    """A rectangle of text that wraps at its right edge and scrolls at its bottom."""

    def __init__(self, left: int, top: int, width: int, height: int) -> None:
        self.lock = threading.Lock()
        self.left = left
        self.top = top
        self.cells = [blank_row(width) for _ in range(height)]
        self.cursor = Cursor()
        self.pen = Pen()
        self.rows_written = 0

    def write_line(self, text: str, colour: int, bold: bool) -> None:
        """Write on a fresh row. One lock hold, so that nobody changes the pen in mid-line."""
        with self.lock:
            self.pen.choose(colour, bold)
            self._new_row()
            for char in text:
                if self.cursor.x == len(self.cells[0]):
                    self._new_row()
                self.cells[self.cursor.y][self.cursor.x].paint(char, self.pen)
                self.cursor.advance()

    def row_count(self) -> int:
        with self.lock:
            return self.rows_written

    def draw_on(self, canvas: list[list[Cell]]) -> None:
        with self.lock:
            for y, row in enumerate(self.cells, self.top):
                for x, cell in enumerate(row, self.left):
                    canvas[y][x].copy_from(cell)

    def _new_row(self) -> None:
        if self.rows_written >= len(self.cells):
            gone = self.cells.pop(0)
            self.cells.append(blank_row(len(gone)))
        self.cursor.start_row(min(self.rows_written, len(self.cells) - 1))
        self.rows_written += 1


class Screen:
    """What the terminal shows: each window as of its last refresh."""

    def __init__(self, width: int, height: int) -> None:
        self.lock = threading.Lock()
        self.cells = [blank_row(width) for _ in range(height)]
        self.refreshes = 0

    def refresh(self, window: Window) -> None:
        with self.lock:
            window.draw_on(self.cells)
            self.refreshes += 1

    def refresh_count(self) -> int:
        with self.lock:
            return self.refreshes

    def render(self) -> str:
        with self.lock:
            return "\n".join("".join(cell.render() for cell in row) for row in self.cells)


def log(name: str, screen: Screen, windows: list[Window], start: threading.Barrier) -> None:
    """Write the name of a colour, in that colour, to the windows in turn."""
    rng = random.Random(f"{SEED}/{name}")
    start.wait()
    for line in range(LINES_PER_WORKER):
        window = windows[line % len(windows)]
        window.write_line(name, COLOURS[name], bold=rng.random() < 0.5)
        time.sleep(0)
        screen.refresh(window)
        time.sleep(0)


def whole_lines() -> set[str]:
    """Every way that a window's row can look if nobody disturbed its writer."""
    return {
        "".join(f"\x1b[{bold};{colour}m{char}\x1b[0m" for char in name) + " " * (WIDTH - len(name))
        for name, colour in COLOURS.items()
        for bold in (0, 1)
    }


def main() -> None:
    screen = Screen(2 * WIDTH, HEIGHT)
    windows = [Window(left, 0, WIDTH, HEIGHT) for left in (0, WIDTH)]
    start = threading.Barrier(len(COLOURS))
    with ThreadPoolExecutor(len(COLOURS)) as pool:
        futures = [pool.submit(log, name, screen, windows, start) for name in COLOURS]
    for future in futures:
        future.result()

    # The schedule decides whose lines are left on the screen, but each must be whole.
    whole = whole_lines()
    assert set(screen.render().split("\n")) <= {left + right for left in whole for right in whole}
    lines = sum(window.row_count() for window in windows)
    assert lines == screen.refresh_count() == len(COLOURS) * LINES_PER_WORKER
    print(f"windows: {lines} lines drawn in {len(windows)} windows, none torn")


if __name__ == "__main__":
    main()
