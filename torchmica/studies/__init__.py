"""What the commands measure: the paper's study, and throughput."""
