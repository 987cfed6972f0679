# AIPCW against IPCW on real follow-up: death within 8 and 10 years, in days.
experiment: estimators
data: flchain
follow_up: real
models: [boosting]
horizons: [2920, 3650]
calibration_sizes: [1000]
replicates: 50
seed: 8
