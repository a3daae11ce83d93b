"""Dealings with what lies around a solve: files, memory, threads, warnings, cancellation and torch's compiler."""
