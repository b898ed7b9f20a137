import pytest

from atomicinfer.infer.reading import syntax
from atomicinfer.infer.reading.flow import Flow


@pytest.mark.parametrize(
    ("body", "polls"),
    [
        ("sleep(1)", True),
        ("retry(lambda: event.wait())", True),
        ("def later(): sleep(1)", False),
    ],
)
def test_a_loop_polls_only_if_it_waits_itself(body, polls):
    assert bool(Flow(syntax.parse(f"while not done:\n    {body}")).polls) == polls
