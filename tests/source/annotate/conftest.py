import textwrap

import pytest

from atomicinfer.source.annotate.command import annotate
from support import DRIVER, alarms

# The threads take turns through pipes, which the recorder takes for no order. So every run is the
# same, no race happens, and each is predicted.
IN_TURN = """
import os

def in_turn(*bodies):
    pipes = [os.pipe() for _ in range(len(bodies) + 1)]
    def run(body, wait, tell):
        os.read(wait, 1)
        try:
            body()
        finally:
            os.write(tell, b".")
    threads = [
        threading.Thread(target=run, args=(body, pipes[at][0], pipes[at + 1][1]))
        for at, body in enumerate(bodies)
    ]
    for thread in threads:
        thread.start()
    os.write(pipes[0][1], b".")
    for thread in threads:
        thread.join()
"""


@pytest.fixture
def mend(project):
    """Gives the new text and the messages. `ends` says whether no alarm is to be left.

    If so, the patched program runs again, and its own assertions must still hold.
    """

    def run(program, *, ends=True, **modules):
        project.write("driver.py", DRIVER + IN_TURN)
        for name, text in modules.items():
            project.write(f"{name}.py", text)
        analysis = project.analyze("from driver import in_turn, race\n" + textwrap.dedent(program))
        assert alarms(analysis)
        outcome = annotate(analysis, project.trace, write=True, style="locks")
        text = (project.path / "app.py").read_text()
        assert "atomicinfer" not in text
        assert annotate(analysis, project.trace, write=False, style="locks").patch == b""
        if ends:
            assert alarms(project.analyze(project.path / "app.py")) == []
        else:
            assert outcome.patch == b""
        return text, "\n".join(outcome.messages)

    return run
