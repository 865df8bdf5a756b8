"""Model files in TOML: problems, limit states, systems and studies."""
