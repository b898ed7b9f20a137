"""The stages before the census add events, and a chunk may end anywhere."""

from array import array

from atomicinfer.infer.audit.calls import Auditor
from atomicinfer.infer.scanning.dispatch import CALLS
from atomicinfer.tracefile.events import Layout, Op, Sort


def event(op, site=0, number=0, key=0, value=0):
    return [op << Layout.SITE_BITS | site, number, key, value]


def test_a_statement_that_is_alone_in_its_chunk_goes_to_its_request():
    """So it is when a slow database is waited for, since a chunk is written every 0.1 s."""
    auditor = Auditor(bytearray(1))
    thread, query = event(Op.SWITCH, 0, 1, 1, 1), event(Op.QUERY, key=7)
    auditor.dispatch(array("I", thread + event(Op.SERVE, key=2)))
    request = event(Op.SWITCH, Sort.REQUEST, CALLS | 1, 1, 1)
    assert list(auditor.dispatch(array("I", query))) == request + query + thread
