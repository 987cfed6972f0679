# Recurrence or death within 1 and 2 years, in days.
experiment: real
data: gbsg2
models: [forest, cox, boosting]
horizons: [365, 730]
replicates: 50
seed: 9
