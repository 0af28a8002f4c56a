# Temporal-difference learning from transitions; its settings are td.* and paths.*.
name: td
