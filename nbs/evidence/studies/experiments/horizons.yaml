# The paper's first experiment: every method at four horizons, with forests.
experiment: horizons
models: [forest]
horizons: [2, 3, 6, 9]
replicates: 100
seed: 1
