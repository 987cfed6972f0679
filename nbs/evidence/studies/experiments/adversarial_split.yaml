# The adversarial cohort with 65% of the patients calibrating and an unspoiled censoring model.
experiment: double_robustness
models: [forest]
horizons: [2]
mixtures: [0]
tilt_column: lab_8
n_train: 2100
n_calibration: 3900
replicates: 200
seed: 12
