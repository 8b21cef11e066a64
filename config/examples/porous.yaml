# Phase separation in a porous sample, whose shape comes from an image stack
#
#   heq run porous.yaml -o porous.zarr
#   heq plot porous.zarr -o porous.png
#   heq export porous.zarr -o porous.pvd    # to view in ParaView
model: {name: cahn_hilliard, epsilon: 1}
grid:
  shape: [48, 48, 48]  # a point for each pixel and page; with another shape, add resample: true to the mask
  length: 48
  boundary: no_flux
  # The mixture fills what is white, or with invert: true what is black. A grey scan needs a threshold.
  mask: {file: porous.tif}  # or a .png, on a grid of two axes
walls:
  mask: {energy: -0.47*(3*phi - phi^3)/4}  # phi = 1 wets the pores' walls, at an angle of 60 degrees
initial: 0.1*(2*rand() - 1)
time: {t_end: 300}
output:
  times: [0, {geomspace: [t_end/1e6, t_end, 200]}]
  snapshots: [0, 10, 50, 300]
