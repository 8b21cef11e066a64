# Swift-Hohenberg stripes grow out of noise: a free energy with a Laplacian
#
#   heq run swift_hohenberg.yaml -o swift_hohenberg.zarr
#   heq movie swift_hohenberg.zarr -o swift_hohenberg.mp4
model:
  free_energy: (u + lap(u))^2/2 - r/2*u^2 - g/3*u^3 + u^4/4
  parameters: {r: 0.3, g: 0}  # g = 1 gives hexagons
  fields:
    u: {conserved: false}
grid: {shape: [128, 128], length: [24*pi, 24*pi]}  # twelve wavelengths across
initial:
  u: 0.01*(2*rand() - 1)
seed: 0
time: {t_end: 150}
output:
  times: [0, {geomspace: [t_end/1e4, t_end, 200]}]
  snapshots: {every: 5}
