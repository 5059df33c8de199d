name: Example1
