"""What carries out a method's stages: the core on a CPU or on CUDA, or torch."""
