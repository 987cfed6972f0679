# How the high-probability methods respond to delta on real follow-up: death within 8 and 10 years, in days.
experiment: delta
data: flchain
follow_up: real
models: [forest, cox, boosting]
horizons: [2920, 3650]
deltas: [0.05, 0.1, 0.2, 0.5]
replicates: 50
seed: 8
