"""The arguments that state a problem, checked and brought to one form."""
