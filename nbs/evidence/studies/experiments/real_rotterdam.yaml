# Death within 3 and 5 years, in months. Needs the survset extra.
experiment: real
data: rotterdam
models: [forest, cox, boosting]
horizons: [36, 60]
replicates: 50
seed: 10
