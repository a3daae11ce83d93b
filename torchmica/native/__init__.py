"""A small compiler for the CPU. It records one run's operations, and puts several runs in the lanes of each vector."""
