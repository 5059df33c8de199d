name: UnequalChains
