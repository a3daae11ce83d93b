"""Any statement of a problem becomes a `Model`, with the task that the methods are given."""
