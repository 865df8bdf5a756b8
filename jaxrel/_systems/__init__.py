"""System reliability: importance measures and allocation."""
