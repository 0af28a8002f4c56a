app_name: impulse-rl
header: ""
footer: ""
template: |-
  impulse-rl: when to intervene in a random process, and by how much, when each intervention has a fixed cost.

  Usage: python -m impulse_rl.train [-m] [key=value ...]

    (nothing)                          learn the paper's model, and report the error
    model.sigma=0.3 lambda1=0.1        change settings
    lambda1=auto                       aim at the cheapest policy, not at a randomized value
    model_file=mine.yaml solver=qvi    solve your own model exactly
    model=shop model.lot=12            a stock, with a decision each day; also cash_machine and dividends
    model=cash_machine data.path=withdrawals.csv data.kind=demand data.groups=each solver=qvi
                                       a policy for every machine in a file
    data.path=bank.csv data.column=balance data.kind=levels model_file=costs.yaml
                                       learn from a file, and backtest
    paths.branches=1                   learn from ordinary paths, which never fork
    model=replenishment                twelve items that share an order; data.groups=joint takes them from a file
    model=shop model.lead_time=2       lost sales with a lead time
    -m lambda1=1,0.5 seed=0,1          run every combination; add hydra/launcher=joblib to use all cores
    sweep=lambda                       one of the paper's studies
    hydra.run.dir=DIR                  choose the directory (hydra.sweep.dir for -m); the same command resumes

  Then: python -m impulse_rl.act RUN_DIR STATE says what to do at a state, or at each one in a file.

  Choose a group's option with group=option:

  $APP_CONFIG_GROUPS
  Change any of these with key=value, as in td.iterations=40 (docs/config.md explains each):

  $CONFIG
