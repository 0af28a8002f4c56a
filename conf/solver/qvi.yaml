# The classical problem on a grid.
name: qvi
nodes: null  # 8193; 1025 with a period; 513 with data
