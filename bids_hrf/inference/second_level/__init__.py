"""Statistics over subjects. Start at ``design``, which says what is tested, then read ``model``."""
