# The same 6,000 patients, split or cross-fitted.
experiment: cross_fit
models: [ensemble, cox]
horizons: [2, 3]
replicates: 50
seed: 1
