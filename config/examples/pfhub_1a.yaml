# PFHub benchmark 1a: spinodal decomposition in a periodic box
#
#   heq run pfhub_1a.yaml -o pfhub_1a.zarr
#   heq export pfhub_1a.zarr -o free_energy_1a.csv --pfhub
model:
  free_energy: rho*(c - c_alpha)^2*(c_beta - c)^2 + kappa/2*grad2(c)
  parameters: {rho: 5, c_alpha: 0.3, c_beta: 0.7, kappa: 2}
  fields:
    c: {conserved: true, mobility: 5}
grid: {shape: [256, 256], length: [200, 200], boundary: periodic}
initial:
  c: >-
    0.5 + 0.01*(cos(0.105*x)*cos(0.11*y) + (cos(0.13*x)*cos(0.087*y))^2
    + cos(0.025*x - 0.15*y)*cos(0.07*x - 0.02*y))
time: {tolerance: 1e-6, t_end: 1000}
output:
  times: [0, 1, 5, 10, 20, 50, 100, 200, 500, 1000, {geomspace: [0.3, 900, 100]}]
  snapshots: [0, 20, 100, 1000]
