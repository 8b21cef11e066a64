# A sweep over schemes and step sizes that shows each scheme's order
#
#   heq sweep convergence.yaml -o convergence.zarr
#   heq plot convergence.zarr -o convergence.png
model: {name: allen_cahn, epsilon: 0.3}
grid: {shape: [48, 48], length: [2*pi, 2*pi]}
initial:
  phi: 0.5*sin(x)*cos(y)
time: {scheme: gauss4, dt: 0.1, t_end: 2}
# Any key above can be swept. A list is the union of its entries, so each scheme has its own steps.
sweep:
  - {time.scheme: [icn, ibdf2], time.dt: [0.1, 0.05, 0.025, 0.0125]}
  - {time.scheme: [gauss4, radau5], time.dt: [0.4, 0.2, 0.1, 0.05]}
