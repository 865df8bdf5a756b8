"""The constrained local solver, for the polish, allocation and interval searches alike."""
