"""Linear algebra on arrays of nodes. A matrix that is constant may be given as plain numbers."""
