# The first experiment's patients, with other survival and censoring models.
experiment: misspecification
models: [ensemble, cox, boosting]
horizons: [2, 3, 6, 9]
replicates: 50
seed: 1
