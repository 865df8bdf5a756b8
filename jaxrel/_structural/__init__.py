"""`form`, `sorm` and `failure_probability`, and their results."""

from jaxrel._runtime import programs
from jaxrel.problems.structural import on_host

on_host.call_through(programs.call)
