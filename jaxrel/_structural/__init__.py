"""`form`, `sorm` and `failure_probability`, and their results."""
