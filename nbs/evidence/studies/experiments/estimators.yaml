# AIPCW against IPCW where censoring is easy to model.
experiment: estimators
models: [forest]
horizons: [2]
calibration_sizes: [100, 300, 1000]
replicates: 50
seed: 1
