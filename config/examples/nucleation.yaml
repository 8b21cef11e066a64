# A stable phase nucleates from thermal noise, and grows
#
#   heq run nucleation.yaml -o nucleation.zarr
#   heq plot nucleation.zarr -o nucleation.png
model:
  # The phase at phi = 0 is metastable. Without noise it would stay for ever.
  free_energy: phi^2*(1 - phi)^2 + grad2(phi)/2 - drive*phi^2*(3 - 2*phi)
  parameters:
    drive: 0.1
    kT: 0.07  # nuclei come far less often if this is a little lower
  fields:
    phi: {noise: kT}
# Thermal noise reaches down to the grid's spacing, which is therefore part of the model.
grid: {shape: [128, 128], length: 128}
initial: 0
seed: 1  # one seed gives one path; sweep it for statistics
# Noise needs a dt. The default scheme is then the midpoint rule, which keeps the thermal spectrum.
time: {t_end: 100, dt: 0.1}
output:
  snapshots: [20, 40, 60, 100]
