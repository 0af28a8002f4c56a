app_name: impulse-rl
header: ""
footer: ""
template: |-
  impulse-rl: when to intervene in a random process, and by how much, when each intervention has a fixed cost.

  Stock and cash:
    impulse-rl model=shop solver=qvi           the best daily orders for a shop
    impulse-rl model=shop model.lead_time=2    the same when an order takes two days to arrive
    impulse-rl model=seasonal_shop solver=qvi  orders that follow the season
    impulse-rl model=truck solver=qvi          two items on a truck, with a minimum order
    impulse-rl model=replenishment             twelve items that share the cost of an order
    impulse-rl model_file=mine.yaml            your own model

  From a file:
    impulse-rl examples                        copy some example files into ./examples
    impulse-rl model=shop data.path=sales.csv data.kind=demand data.groups=each data.forecast=auto
                                               orders that follow each item's level and season, with a backtest
    impulse-rl model=cash_machine data.path=withdrawals.csv data.kind=demand data.groups=joint
                                               one policy for machines that share a van

  The paper:
    impulse-rl                                 learn its model, and compare with the exact value
    impulse-rl model.sigma=0.3 lambda1=0.1     change it; lambda1=auto aims at the cheapest policy
    impulse-rl sweep=lambda                    one of its studies

  After a run (each has its own --help):
    impulse-rl act RUN_DIR STATE               what to do at a state, or at each state in a file
    impulse-rl repeat RUN_DIR NEW_DIR          do the run again from its directory alone
    impulse-rl results SWEEP_DIR               make a sweep's table again
    impulse-rl figures SWEEP_DIR               draw a sweep

  hydra.run.dir=DIR chooses the directory, and the same command then resumes there.
  -m lambda1=1,0.5 seed=0,1 runs every combination, in hydra.sweep.dir=DIR; hydra/launcher=joblib uses all cores.

  Choose a group's option with group=option:

  $APP_CONFIG_GROUPS
  Change any of these with key=value, as in td.iterations=40 (docs/config.md explains each):

  $CONFIG
