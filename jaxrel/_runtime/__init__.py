"""Compile, cache, lay out and run. Only this package knows devices, threads and memory."""
