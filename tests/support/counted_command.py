"""Run the command line, and end standard error with how often JAX traced, lowered or compiled."""

import sys

import jax

from jaxrel import cli

if __name__ == "__main__":
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    try:
        cli.main()
    finally:
        print(sum(name.startswith("/jax/core/compile/") for name in events), file=sys.stderr)
