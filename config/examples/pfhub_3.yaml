# PFHub benchmark 3: dendritic growth. This takes half an hour
#
#   heq run pfhub_3.yaml -o pfhub_3.zarr
#   heq plot pfhub_3.zarr -o pfhub_3.png --field phi
model:
  # Karma and Rappel's model. U is the temperature, and H = U - phi/2 the enthalpy, which only diffuses.
  # The last term's derivative at a fixed H is lambda*U*(1 - phi^2)^2.
  free_energy: >-
    a^2*grad2(phi)/2 - phi^2/2 + phi^4/4
    + lambda*(H*(phi - 2*phi^3/3 + phi^5/5) + phi^2/4 - phi^4/4 + phi^6/12)
  definitions:
    U: H + phi/2
    # cos(4 theta) for the angle of the gradient, with a small constant for where phi is flat
    cos4: (dx(phi)^4 - 6*dx(phi)^2*dy(phi)^2 + dy(phi)^4)/(grad2(phi)^2 + 1e-8)
    a: 1 + anisotropy*cos4
  parameters:
    anisotropy: 0.05
    undercooling: 0.3
    D: 10
    lambda: D/0.6267  # so the interface has no kinetic undercooling
    seed: -tanh((hypot(x, y) - 8)/sqrt(2))
  fields:
    phi: {mobility: 1/a^2}
    H: {mobility: 0, source: D*lap(U)}
grid: {shape: [768, 768], length: 960, boundary: no_flux}
initial:
  phi: seed
  H: -undercooling - seed/2
time: {t_end: 1500, tolerance: 1e-3}
output:
  times: {every: 10}  # the solid fraction is (1 + mean_phi)/2
  snapshots: {every: 300}
