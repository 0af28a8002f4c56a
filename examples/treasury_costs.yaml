# Illustrative costs for the US Treasury's account, in millions of dollars and business days.
# They are not the Treasury's own.
r: 0.00016                 # about 4% a year
f: 0.00016 * max(x - floor, 0) + 0.002 * max(floor - x, 0)
l: 20 + 0.0001 * abs(xi)
params: {floor: 150000}
