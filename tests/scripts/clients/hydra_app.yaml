optimizer:
  lr: 0.5
widths: [1]
