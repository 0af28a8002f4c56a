# The classical problem on a grid.
name: qvi
nodes: null  # 8193, or 1025 with a period
