"""Phrases that messages share."""

from collections.abc import Sequence

_MOST_NAMED = 4


def listed(names: Sequence[str], most: int = _MOST_NAMED) -> str:
    """Join a few names, and count the rest."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def in_some(count: int, chains: int) -> str:
    """Say so, if not all chains are meant."""
    return f" (in {count} of {chains} chains)" if count < chains else ""
