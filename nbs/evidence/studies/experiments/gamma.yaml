# Fixed time shifts, the tuned one and the horizon score.
experiment: gamma
models: [forest]
horizons: [2]
gammas: [0, 1, 10, 100, 1000]
calibration_sizes: [100, 300, 1000]
replicates: 50
seed: 1
