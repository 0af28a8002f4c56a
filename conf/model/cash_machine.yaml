# A cash machine, in thousands and in days. A van can refill it each morning, up to what its cassettes hold.
name: cash_machine
period: 1
move: -gamma(withdrawals, spread)
charge: closing
r: 0
f: interest * x
l: visit
params: {withdrawals: 10, spread: 5, interest: 0.0003, visit: 0.15}
directions: up
lower_bound: 0
lower_cost: 0.03
upper_bound: 100
