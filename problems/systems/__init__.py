"""Systems of components: diagrams, and the problems that are stated on them."""
