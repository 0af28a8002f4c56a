# Illustrative costs of a cash machine, by the day, in the file's own unit of money.
r: 0
f: interest * x
l: visit
params: {interest: 0.0003, visit: 1}  # 11% a year, with insurance; a visit costs one unit
directions: up
lower_bound: 0
lower_cost: 0.03  # for each unit that a customer could not draw
