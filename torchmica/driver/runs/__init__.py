"""What the driver knows of each run: its best points, status, counts and history."""
