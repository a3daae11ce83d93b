"""The methods that the paper's Table 3 only quotes, for comparisons on equal budgets."""
