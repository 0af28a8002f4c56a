# The randomized equation on a grid.
name: hjb
nodes: 641
