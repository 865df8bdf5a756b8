"""Arrays in, arrays out: pure JAX, no I/O, no names of problems. Internal to jaxrel."""
