"""AMPL's files, after Gay's "Writing .nl Files" (2005) and "Hooking Your Solver to AMPL" (1997)."""
