# A vesicle loses volume at a fixed area, and buckles into the shape of a red blood cell
#
#   heq run vesicle.yaml -o vesicle.zarr
#   heq plot vesicle.zarr -o vesicle.png
model:
  # The membrane is the level u = 0. It has a bending energy, and two stiff springs hold the length of
  # its outline and the area within. A density is integrated over the box, hence the division by its size.
  free_energy: curvature^2/(2*eps) + (K/2*(outline/outline0 - 1)^2 + K/2*(inside/inside0 - 1)^2)/box
  definitions:
    curvature: eps*lap(u) - (u^3 - u)/eps
    outline: 3/sqrt(8)*integral(eps/2*grad2(u) + (u^2 - 1)^2/(4*eps))
    inside: integral((1 + u)/2)
  parameters:
    eps: 0.03
    K: 1e4
    box: 2.4*1.6
    A: 0.7   # the half-axes of the first ellipse
    B: 0.42
    r: hypot(x/A, y/B)
    depth: where(r > 0, (1 - r)*r/hypot(x/A^2, y/B^2), B)  # about the distance from the ellipse
    outline0: pi*(3*(A + B) - sqrt((3*A + B)*(A + 3*B)))  # Ramanujan's formula
    inside0: pi*A*B*max(1 - t/0.02*0.4, 0.6)  # osmosis draws out 40% by t = 0.02
  fields:
    u: {mobility: 30}
grid: {shape: [96, 64], length: [2.4, 1.6], origin: [-1.2, -0.8]}
initial: tanh(depth/(sqrt(2)*eps))
time: {t_end: 0.04}
output:
  snapshots: [0, 0.01, 0.02, 0.04]
