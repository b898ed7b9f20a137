import pytest

from atomicinfer.infer.checking.suppression import Suppression


@pytest.mark.parametrize(
    ("pattern", "covers"),
    [
        ("redis.points:{player}", True),
        ("redis.points:*", True),
        ("*:{player}", True),
        ("store-lost-update:redis.points:*", True),
        ("store-lost-update:redis.*", True),
        ("lost-update:redis.points:*", False),
        ("redis.lives:*", False),
    ],
)
def test_a_pattern_can_name_a_key_with_a_colon(pattern, covers):
    silenced = Suppression([], [pattern])
    assert silenced.covers("store-lost-update", ["redis.points:{player}"], []) == covers
