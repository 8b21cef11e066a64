# Two particles sinter: matter flows along their surfaces into the neck between them
#
#   heq run sintering.yaml -o sintering.zarr
#   heq plot sintering.zarr -o sintering.png --field grains --series neck
model:
  # Wang's model. rho is the density, and each particle has its own order parameter.
  free_energy: >-
    A*rho^2*(1 - rho)^2 + B*(rho^2 + 6*(1 - rho)*squares - 4*(2 - rho)*sum(i, eta[i]^3) + 3*squares^2)
    + kappa_rho/2*grad2(rho) + kappa_eta/2*sum(i, grad2(eta[i]))
  definitions:
    squares: sum(i, eta[i]^2)
    boundary: eta[1]*eta[2]
    # Matter moves along the surface, along the grain boundary, and slowly through the bulk.
    paths: 16*rho^2*(1 - rho)^2 + 0.4*boundary + 0.01
  parameters:
    A: 16
    B: 1
    kappa_eta: 3
    kappa_rho: kappa_eta*((A + 7*B)/(6*B) - 1)  # so that rho and eta have one profile across a surface
    R: 10
    left: (1 - tanh(hypot(x + R, y) - R))/2
    right: (1 - tanh(hypot(x - R, y) - R))/2
  fields:
    rho: {conserved: true, mobility: paths}
    eta: {count: 2, mobility: 1}
grid: {shape: [104, 64], length: [52, 32], origin: [-26, -16], method: finite_volume}
initial: {rho: left + right, eta: "where(i == 1, left, right)"}
time: {t_end: 400}
output:
  times: [0, {geomspace: [t_end/1e4, t_end, 100]}]
  snapshots: [0, 4, 40, 400]
  series: {neck: integral(boundary)*sqrt(12*B/kappa_eta)}  # its width
  derived: {grains: "eta[2] - eta[1]", potential: mu(rho)}
