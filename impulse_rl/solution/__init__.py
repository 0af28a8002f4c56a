"""From a fitted value function to a policy that can be used and saved."""
