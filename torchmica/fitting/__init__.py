"""A global search for the least sum of squares, or of a robust loss. It works in NumPy, on batches of points."""
