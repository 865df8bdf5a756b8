"""Studies: many algorithms on many problems, stored so that they resume."""
