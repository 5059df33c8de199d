defaults:
  - auto

order: 3
