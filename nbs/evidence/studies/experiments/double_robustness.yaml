# AIPCW against IPCW as the censoring model is misled.
experiment: double_robustness
models: [forest]
horizons: [2]
mixtures: [0, 0.5, 0.9, 1]
tilt_column: lab_8
replicates: 50
seed: 5
