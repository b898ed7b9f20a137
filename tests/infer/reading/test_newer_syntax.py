"""A trace is analysed by a Python that cannot parse all of its source."""

import struct
import zlib

import pytest

from atomicinfer.tracefile.events import Layout
from support import alarms

PROGRAM = """
import threading

class Stats:
    hits = misses = 0

    @staticmethod
    def text():
        return '''
at the margin'''

    def hit(self):
        self.text()
        self.hits += 1

    def miss(self):
        self.misses += 1 + 0

stats = Stats()
threads = [threading.Thread(target=f) for f in (stats.hit, stats.miss) * 2]
for thread in threads: thread.start()
for thread in threads: thread.join()
"""
DRIVER = """
import atomicinfer
with atomicinfer.record("out.trace"):
    import sys
    sys.modules["atomicinfer.tracer.describing.describer"].may_be_too_new = lambda source: {}
    import app
"""


def spoil(path):
    """Put syntax that no Python has into the recorded source of `miss`."""
    content = path.read_bytes()
    parts, at = [content[:12]], 12
    while at < len(content):
        kind, _, size = struct.unpack_from("<III", content, at)
        payload = content[at + 16 : at + 16 + size]
        if kind == Layout.NOTES_CHUNK:
            payload = payload.replace(b"1 + 0", b"1 ? 0")
        header = content[at : at + 12]
        parts += [header, struct.pack("<I", zlib.crc32(header + payload)), payload]
        at += 16 + size
    path.write_bytes(b"".join(parts))


@pytest.mark.parametrize("is_outlined", [True, False])
def test_no_finding_is_lost_in_silence(project, is_outlined):
    project.write("app.py", PROGRAM)
    assert project.python(project.write("driver.py", DRIVER.format(is_outlined))).returncode == 0
    spoil(next(project.trace.iterdir()))
    analysis = project.analysis()
    fields = [finding.fields for finding in alarms(analysis)]
    assert fields == [("app.Stats.hits",), ("app.Stats.misses",)][: 1 + is_outlined]
    assert analysis.complete == is_outlined
    (said,) = analysis.recording.caveats + analysis.recording.problems
    assert "cannot parse app.py" in said
    assert "cannot parse app.py" in project.command("analyze", project.trace).stdout
