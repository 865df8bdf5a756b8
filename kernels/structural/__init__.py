"""Structural reliability in standard normal space: transforms, FORM, SORM and sampling."""
