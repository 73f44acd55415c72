# From the top of the checkout: ctbade-tune run examples/script/sweep.yaml --out runs/script
program: examples/script/train.py
command:
  - ${interpreter}
  - ${program}
  - --seed={trial.seed}
  - --save={trial.directory}/weights.pt
  - ${args}
metric: {name: val_acc, goal: maximize}
run_cap: 15
early_terminate: {type: hyperband}
parameters:
  lr: {distribution: log_uniform_values, min: 1e-4, max: 0.1}
  channels: {distribution: q_log_uniform_values, min: 4, max: 32}
  batch-size: {values: [32, 64, 128]}
  optimizer: {values: [adamw, sgd]}
  momentum: {min: 0.5, max: 0.99, when: {optimizer: sgd}}
  epochs: {value: 12}
prior: {lr: 1e-3, channels: 8, batch-size: 64, optimizer: adamw}
