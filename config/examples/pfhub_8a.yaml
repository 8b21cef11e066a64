# PFHub benchmark 8a: a nucleus just above the critical radius grows
#
#   heq run pfhub_8a.yaml -o pfhub_8a.zarr
#   heq export pfhub_8a.zarr -o pfhub_8a.csv    # mean_phi is the solid fraction
model:
  free_energy: grad2(phi)/2 + phi^2*(1 - phi)^2 - driving_force*phi^3*(10 - 15*phi + 6*phi^2)
  parameters: {driving_force: sqrt(2)/30}
  fields:
    phi: {conserved: false, mobility: 1}
grid: {shape: [256, 256], length: [100, 100], origin: [-50, -50]}
initial:
  # The critical radius is 5. With 4.95 in place of 5.05 the nucleus dissolves.
  phi: (1 - tanh((sqrt(x^2 + y^2) - 5.05)/sqrt(2)))/2
time: {tolerance: 1e-6, t_end: 200}
output:
  times: {every: 1}
  snapshots: [0, 50, 100, 200]
