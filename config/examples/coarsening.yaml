# An ensemble over seeds that measures Cahn-Hilliard's coarsening exponent, 1/3 in theory
#
#   heq sweep coarsening.yaml -o coarsening.zarr    # a minute or two on one core
#
# Then, in Python:
#
#   import xarray as xr
#   from heqcore import analysis
#   length = analysis.characteristic_length(xr.open_zarr("coarsening.zarr"))
#   fit = analysis.fit_power_law(length).compute()
#   print(f"{fit.exponent:.3f} +- {fit.uncertainty:.3f}; theory {1/3:.3f}")
model: {name: cahn_hilliard, epsilon: 1}
grid: {shape: [256, 256], length: [256, 256]}
initial:
  phi: 0.1*(2*rand() - 1)
time: {tolerance: 1e-3, t_end: 6400}  # statistics need no more accuracy than this
output:
  times: [0, {geomspace: [t_end/1e5, t_end, 200]}]
  # Evenly spaced in log t, from when the phases have formed until the pattern is a fifth of the box.
  snapshots: [100, 141, 200, 283, 400, 566, 800, 1131, 1600, 2263, 3200, 4525, 6400]
sweep:
  seed: [0, 1, 2, 3, 4, 5, 6, 7]
