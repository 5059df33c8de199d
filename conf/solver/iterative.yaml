name: iterative
