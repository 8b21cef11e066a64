# Phase separation in a three-dimensional box with walls, to view in ParaView
#
#   heq run box_3d.yaml -o box_3d.zarr
#   heq plot box_3d.zarr -o box_3d.png      # slices through the centre
#   heq export box_3d.zarr -o box_3d.pvd    # every snapshot
model: {name: cahn_hilliard, epsilon: 1}
grid:
  shape: [48, 48, 32]
  length: [48, 48, 32]
  boundary: no_flux  # [periodic, periodic, no_flux] makes it a film between two plates
initial:
  phi: 0.1*(2*rand() - 1)
seed: 0
time: {t_end: 150}
output:
  times: [0, {geomspace: [t_end/1e4, t_end, 200]}]
  snapshots: {every: 25}
