"""The ways to call the user's functions: on one point or many, here or in workers."""
