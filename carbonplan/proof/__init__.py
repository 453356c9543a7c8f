"""The proof: lower bounds on the cost of any plan."""
