"""Tells whether a Python that the program starts can find the recorder.

It runs in the middle of the program, under the same rules as describer.py.
"""

import re

from atomicinfer.tracer.settings import BOOT_FOLDER, VARIABLE

INTERPRETER = re.compile(r"(.*/)?(python|pypy)[\d.]*[dt]*")
_DEAF = re.compile(r"-[bBdiOPqsuvx]*([EIS])")


def _texts(items: object) -> list[str]:
    if type(items) is not list and type(items) is not tuple:
        return []
    spelled = (each.decode("utf-8", "replace") if type(each) is bytes else each for each in items)
    return [each if type(each) is str else "" for each in spelled]


def split_options(words: list[str]) -> tuple[list[str], list[str]]:
    """What follows `python`: its own options, and the program with its arguments."""
    at = 0
    while at < len(words) and words[at][:1] == "-" and words[at][1:2] not in ("c", "m", ""):
        at += 2 if words[at] in ("-W", "-X", "--check-hash-based-pycs") else 1
    return words[:at], words[at:]


def deafening(options: list[str]) -> str:
    """The option that keeps a Python from running boot/, if there is one."""
    return next((f"-{found[1]}" for each in options if (found := _DEAF.match(each))), "")


def obstacle(command: object, environment: object) -> str:
    """Why it will go unrecorded, if it is a Python. `environment` may be lines or a dict."""
    words = _texts(command)
    if not words or not INTERPRETER.fullmatch(words[0]):
        return ""
    options, program = split_options(words[1:])
    if not program:
        return ""  # such as --version
    if option := deafening(options):
        return f"it was started with {option}"
    if type(environment) is dict:
        variables = dict(zip(_texts([*environment]), _texts([*environment.values()]), strict=True))
    else:
        variables = dict(line.partition("=")[::2] for line in _texts(environment))
    if VARIABLE not in variables:
        return f"its environment lacks {VARIABLE}"
    return "" if BOOT_FOLDER in variables.get("PYTHONPATH", "") else "its PYTHONPATH was replaced"
