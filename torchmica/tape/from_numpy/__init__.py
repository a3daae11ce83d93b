"""Recording code that is written for NumPy's arrays."""
