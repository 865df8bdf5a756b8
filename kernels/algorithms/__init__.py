"""One metaheuristic per file. ``jaxrel.algorithms`` is their public face."""
