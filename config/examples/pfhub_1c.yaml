# PFHub benchmark 1c: spinodal decomposition in a T
#
#   heq run pfhub_1c.yaml -o pfhub_1c.zarr
#   heq export pfhub_1c.zarr -o free_energy_1c.csv --pfhub
model:
  free_energy: rho*(c - c_alpha)^2*(c_beta - c)^2 + kappa/2*grad2(c)
  parameters: {rho: 5, c_alpha: 0.3, c_beta: 0.7, kappa: 2}
  fields:
    c: {conserved: true, mobility: 5}
grid:
  shape: [200, 240]
  length: [100, 120]
  origin: [-40, 0]
  boundary: no_flux
  mask: (0 < x < 20) or (y > 100)  # the stem and the bar
initial:
  c: >-
    0.5 + 0.01*(cos(0.105*x)*cos(0.11*y) + (cos(0.13*x)*cos(0.087*y))^2
    + cos(0.025*x - 0.15*y)*cos(0.07*x - 0.02*y))
time: {t_end: 1e6}
output:
  times: [0, 100, 1000, 1e4, 1e6, {geomspace: [0.3, 9e5, 150]}]
  snapshots: [0, 100, 1000, 1e6]
