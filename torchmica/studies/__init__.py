"""What is built on many solves: comparisons of methods, the paper's study, throughput and the check of a machine."""
