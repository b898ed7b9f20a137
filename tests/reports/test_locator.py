from msgspec.structs import replace

from atomicinfer.infer.model import Source
from atomicinfer.reports.locator import Locator


def test_a_function_is_at_its_header_even_without_accesses(shop):
    locator = Locator(shop)
    assert locator.function("shop.Cart.clear") == ("shop.py", 33)
    assert locator.function("shop.make_counter.<locals>.bump") == ("shop.py", 59)
    assert locator.function("elsewhere.run") is None


def test_without_source_a_function_is_at_its_first_access_or_its_owner(shop):
    locator = Locator(replace(shop, sources=()))
    assert locator.function("shop.Cart.merge") == ("shop.py", 25)
    assert locator.function("shop.Cart.clear") == ("shop.py", 8)


def test_modules_of_one_name_are_told_apart(empty):
    paths = ("a/util.py", "b/util/__init__.py")
    sources = tuple(Source(path, path, "def run(): pass") for path in paths)
    assert Locator(replace(empty, sources=sources)).function("b.util.run") == (paths[1], 1)
