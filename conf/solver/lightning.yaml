defaults:
  - auto

name: lightning
