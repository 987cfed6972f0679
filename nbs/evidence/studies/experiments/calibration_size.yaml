# Yield and validity as the calibration set shrinks.
experiment: calibration_size
models: [forest, cox, boosting]
horizons: [2, 3]
calibration_sizes: [50, 100, 300, 1000]
replicates: 50
seed: 1
