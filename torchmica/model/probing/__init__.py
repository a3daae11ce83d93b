"""Trying the user's functions, to find the fastest way that gives the numbers of plain calls."""
