"""The five papers, each rerun at its own settings and set beside what it prints."""
