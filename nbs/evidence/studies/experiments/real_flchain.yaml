# Death within 8 and 10 years, in days.
experiment: real
data: flchain
models: [forest, cox, boosting]
horizons: [2920, 3650]
replicates: 50
seed: 8
