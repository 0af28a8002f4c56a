"""The parts with which Algorithm 1 learns on paths without control, which are simulated once, as in the paper."""
