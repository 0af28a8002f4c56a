"""How good a solution is: errors against references, and the cost of its policy."""
