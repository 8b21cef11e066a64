# A dendrite grows into an undercooled melt
#
#   heq run dendrite.yaml -o dendrite.zarr
#   heq plot dendrite.zarr -o dendrite.png --field phi
model:
  # Karma and Rappel's model. U is the temperature.
  free_energy: a^2*grad2(phi)/2 - phi^2/2 + phi^4/4 + lambda*U*(phi - 2*phi^3/3 + phi^5/5)
  definitions:
    # cos(4 theta) for the angle of the gradient, with a small constant for where phi is flat
    cos4: (dx(phi)^4 - 6*dx(phi)^2*dy(phi)^2 + dy(phi)^4)/(grad2(phi)^2 + 1e-8)
    a: 1 + anisotropy*cos4
  parameters:
    anisotropy: 0.05
    undercooling: 0.55
    D: 4
    lambda: D/0.6267  # so the interface has no kinetic undercooling
  fields:
    phi: {mobility: 1/a^2}
    U: {mobility: 0, source: D*lap(U) + rate(phi)/2}  # the last term is the latent heat
grid: {shape: [144, 144], length: 160, boundary: no_flux}  # a quarter, between mirrors
initial:
  phi: -tanh((hypot(x, y) - 8)/sqrt(2))
  U: -undercooling
time: {t_end: 250, tolerance: 1e-3}
output:
  snapshots: [0, 50, 150, 250]
