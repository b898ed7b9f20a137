"""Each feature gives its one right result on any schedule, with the GIL off if it can be."""

from pathlib import Path

import pytest

from atomicinfer.tracer.support import IS_FREE_THREADED


@pytest.mark.parametrize("feature", ["sets", "aliases", "views", "guards", "actions", "attributes"])
def test_a_feature_under_stress(project, feature):
    done = project.python(Path(__file__).with_name("stress.py"), feature)
    assert done.stdout == ("without\n" if IS_FREE_THREADED else "with the GIL\n"), done.stderr
