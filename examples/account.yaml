# A company's current account, in thousands of euros and business days.
drift: -2                  # the mean net flow a day (not used with data.path)
sigma: 30                  # its standard deviation (not used with data.path)
r: 0.0002                  # discount rate a day, about 5% a year
f: interest * max(x, 0) + overdraft * max(-x, 0)   # cost a day of holding the balance x
l: fee + commission * abs(xi)                      # cost of a transfer of size xi
params:
  interest: 0.0002         # forgone on idle cash
  overdraft: 0.003
  fee: 0.25
  commission: 0.0005
