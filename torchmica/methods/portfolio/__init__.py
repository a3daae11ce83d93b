"""The method "portfolio", which spends few calls. It is the default for functions that are called point by point."""
