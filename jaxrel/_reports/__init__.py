"""Tables and pages, in each of the forms that they are written in."""
