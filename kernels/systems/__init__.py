"""Systems of components: exact evaluation, costs, and the searches that spend a budget."""
