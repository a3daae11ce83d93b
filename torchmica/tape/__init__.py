"""Recording one call of the user's functions as a tape of scalar operations."""
