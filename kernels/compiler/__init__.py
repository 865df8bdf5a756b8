"""Compile functions, cache the programs in memory and on disk, and link one program to another."""
