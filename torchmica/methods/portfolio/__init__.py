"""The method for functions that are called point by point, which spends few calls."""
