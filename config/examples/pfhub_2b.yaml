# PFHub benchmark 2b: Ostwald ripening, with one conserved field and a family of four others
#
#   heq run pfhub_2b.yaml -o pfhub_2b.zarr
#   heq plot pfhub_2b.zarr -o pfhub_2b.png --field c
model:
  free_energy: >-
    2*(c - 0.3)^2*(1 - h) + 2*(0.7 - c)^2*h + 1.5*grad2(c)
    + sum(i, eta[i]^2*(1 - eta[i])^2 + 1.5*grad2(eta[i]) + 5*sum(j, (j != i)*eta[i]^2*eta[j]^2))
  definitions:
    h: sum(i, eta[i]^3*(6*eta[i]^2 - 15*eta[i] + 10))
  fields:
    c: {conserved: true, mobility: 5}
    eta: {count: 4, mobility: 5}
grid: {shape: [200, 200], length: [200, 200], boundary: no_flux}
initial:
  c: >-
    0.5 + 0.05*(cos(0.105*x)*cos(0.11*y) + (cos(0.13*x)*cos(0.087*y))^2
    + cos(0.025*x - 0.15*y)*cos(0.07*x - 0.02*y))
  eta: >-
    0.1*(cos(0.01*i*x - 4)*cos((0.007 + 0.01*i)*y) + cos((0.11 + 0.01*i)*x)*cos((0.11 + 0.01*i)*y)
    + 1.5*(cos((0.046 + 0.001*i)*x + (0.0405 + 0.001*i)*y)
    * cos((0.031 + 0.001*i)*x - (0.004 + 0.001*i)*y))^2)^2
time: {tolerance: 1e-6, t_end: 10}
output:
  times: [0, 1, 5, 10, {geomspace: [0.002, 9, 60]}]
  snapshots: [0, 1, 5, 10]
