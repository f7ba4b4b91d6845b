"""Counting problems by their texts, in bounded memory."""

from collections import Counter

# A text may name meters or buses, so a long feed has no end of them. Notices give only the few
# commonest, and each that is in over 1 snapshot of this many is kept.
_MOST_TEXTS = 256


def count_problem(counts: Counter[str], text: str) -> None:
    """Add one. If the texts are then too many, each other loses one (Misra and Gries, 1982)."""
    counts[text] += 1
    if len(counts) > _MOST_TEXTS:
        counts -= Counter(counts.keys() - {text})
