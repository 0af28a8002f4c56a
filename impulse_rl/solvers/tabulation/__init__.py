"""From a value function on the line to the table that is its policy."""
