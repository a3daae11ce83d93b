"""The local solvers, and their parts."""
