# PFHub benchmark 2b: Ostwald ripening, with one conserved and four non-conserved fields
#
#   heq run pfhub_2b.yaml -o pfhub_2b.zarr
#   heq plot pfhub_2b.zarr -o pfhub_2b.png --field c
model:
  # The benchmark's 2 (c - 0.3)^2 (1 - h) + 2 (0.7 - c)^2 h, with the terms in h gathered. Its double
  # sum over the order parameters counts each pair twice, which makes its 5 a 10.
  free_energy: >-
    2*(c - 0.3)^2 + 2*((0.7 - c)^2 - (c - 0.3)^2)
    * (eta1^3*(6*eta1^2 - 15*eta1 + 10) + eta2^3*(6*eta2^2 - 15*eta2 + 10)
    + eta3^3*(6*eta3^2 - 15*eta3 + 10) + eta4^3*(6*eta4^2 - 15*eta4 + 10))
    + eta1^2*(1 - eta1)^2 + eta2^2*(1 - eta2)^2 + eta3^2*(1 - eta3)^2 + eta4^2*(1 - eta4)^2
    + 10*(eta1^2*(eta2^2 + eta3^2 + eta4^2) + eta2^2*(eta3^2 + eta4^2) + eta3^2*eta4^2)
    + 1.5*(grad2(c) + grad2(eta1) + grad2(eta2) + grad2(eta3) + grad2(eta4))
  fields:
    c: {conserved: true, mobility: 5}
    eta1: {conserved: false, mobility: 5}
    eta2: {conserved: false, mobility: 5}
    eta3: {conserved: false, mobility: 5}
    eta4: {conserved: false, mobility: 5}
grid: {shape: [200, 200], length: [200, 200], boundary: no_flux}
initial:
  c: >-
    0.5 + 0.05*(cos(0.105*x)*cos(0.11*y) + (cos(0.13*x)*cos(0.087*y))^2
    + cos(0.025*x - 0.15*y)*cos(0.07*x - 0.02*y))
  eta1: >-
    0.1*(cos(0.01*x - 4)*cos(0.017*y) + cos(0.12*x)*cos(0.12*y)
    + 1.5*(cos(0.047*x + 0.0415*y)*cos(0.032*x - 0.005*y))^2)^2
  eta2: >-
    0.1*(cos(0.02*x - 4)*cos(0.027*y) + cos(0.13*x)*cos(0.13*y)
    + 1.5*(cos(0.048*x + 0.0425*y)*cos(0.033*x - 0.006*y))^2)^2
  eta3: >-
    0.1*(cos(0.03*x - 4)*cos(0.037*y) + cos(0.14*x)*cos(0.14*y)
    + 1.5*(cos(0.049*x + 0.0435*y)*cos(0.034*x - 0.007*y))^2)^2
  eta4: >-
    0.1*(cos(0.04*x - 4)*cos(0.047*y) + cos(0.15*x)*cos(0.15*y)
    + 1.5*(cos(0.05*x + 0.0445*y)*cos(0.035*x - 0.008*y))^2)^2
time: {tolerance: 1e-6, t_end: 10}
output:
  times: [0, 1, 5, 10]  # or {every: 0.05} for a smooth curve
  snapshots: [0, 1, 5, 10]
