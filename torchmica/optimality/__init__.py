"""The last check of an answer, its multipliers and its derivatives."""
