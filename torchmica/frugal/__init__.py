"""The default method's plan for functions that are called point by point, where every call counts."""
