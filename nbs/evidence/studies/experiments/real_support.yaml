# Death within 14 and 30 days. Needs the survset extra.
experiment: real
data: support
models: [forest, cox, boosting]
horizons: [14, 30]
replicates: 50
seed: 11
