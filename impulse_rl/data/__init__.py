"""From a user's file to a series of moves."""
