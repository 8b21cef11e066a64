# PFHub benchmark 6a: spinodal decomposition of a charged species between two electrodes
#
#   heq run pfhub_6a.yaml -o pfhub_6a.zarr
#   heq plot pfhub_6a.zarr -o pfhub_6a.png
model:
  # The potential P makes this a maximum, which is Poisson's equation.
  free_energy: chemical + 0.09*c*P - 90/2*grad2(P)
  definitions:
    chemical: 5*(c - 0.3)^2*(0.7 - c)^2 + grad2(c)
  fields:
    c: {conserved: true, mobility: 5}
    P: {equilibrium: true}
grid: {shape: [200, 200], length: 100, boundary: no_flux}
walls:
  x_low: {value: {P: 0}}
  x_high: {value: {P: sin(y/7)}}
initial:
  c: >-
    0.5 + 0.04*(cos(0.2*x)*cos(0.11*y) + (cos(0.13*x)*cos(0.087*y))^2
    + cos(0.025*x - 0.15*y)*cos(0.07*x - 0.02*y))
time: {t_end: 400}
output:
  times: [0, 5, 10, 20, 50, 400, {geomspace: [0.3, 380, 100]}]
  snapshots: [0, 10, 50, 400]
  series: {reported: integral(chemical + 0.045*c*P)}  # what the benchmark calls the free energy
