# The classical problem on a grid.
name: qvi
nodes: 8193
