"""Recording code that is written for tensors."""
