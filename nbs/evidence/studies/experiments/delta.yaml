# How the high-probability methods respond to delta.
experiment: delta
models: [forest]
horizons: [2, 3, 6, 9]
deltas: [0.05, 0.1, 0.2, 0.5]
replicates: 50
seed: 1
