"""How many cases a property-based test runs."""

from hypothesis import settings


def examples(count):
    """`count` cases in CI, and 25 times as many in the long profile."""
    return settings(max_examples=count * settings.default.max_examples // 100)
