defaults:
  - default

Q: 1.0
R: 1.0
