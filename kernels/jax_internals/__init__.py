"""All that rests on parts of JAX and XLA which may change between their releases.

The rest of jaxrel keeps to JAX's public interface. After an upgrade of JAX, look here first.
"""
