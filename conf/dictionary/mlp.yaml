defaults:
  - auto

hidden: [32, 32]
