"""What every layer shares: records, points, the task, random numbers, statuses and files."""
