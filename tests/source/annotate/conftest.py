import textwrap

import pytest

from atomicinfer.source.annotate.command import annotate
from support import DRIVER, alarms


@pytest.fixture
def mend(project):
    """Gives the new text and the messages. `ends` says whether no alarm is to be left."""

    def run(program, *, ends=True, **modules):
        project.write("driver.py", DRIVER)
        for name, text in modules.items():
            project.write(f"{name}.py", text)
        analysis = project.analyze("from driver import race\n" + textwrap.dedent(program))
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
