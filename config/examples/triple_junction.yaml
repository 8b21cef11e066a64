# A lens of one phase between two others shrinks, and keeps Young's angles at its two triple junctions
#
#   heq run triple_junction.yaml -o lens.zarr
#   heq plot lens.zarr -o lens.png --field phases
#
# Each of its two arcs turns through twice the angle whose cosine is s_ab/(2 s_c). So its area falls at the steady
# rate of 4 acos(s_ab/(2 s_c)) times 4 w s_c/pi^2, which is 7.74.
model:
  # An obstacle potential: the bounds take the place of wells, and the phases are pure outside the interfaces.
  # The last term keeps the third phase out of an interface between two.
  free_energy: 4/w*(s_ab*ab + s_c*(ac + bc) + 3*a*b*c)
  definitions:
    ab: a*b - (w/pi)^2*(dx(a)*dx(b) + dy(a)*dy(b))
    ac: a*c - (w/pi)^2*(dx(a)*dx(c) + dy(a)*dy(c))
    bc: b*c - (w/pi)^2*(dx(b)*dx(c) + dy(b)*dy(c))
  parameters:
    w: 6  # the width of an interface
    s_ab: 1.4  # the tension between a and b
    s_c: 1  # and between c and either
    disc: (1 - sin(pi*max(min((hypot(x, y) - 26)/w, 0.5), -0.5)))/2
    above: (1 + sin(pi*max(min(y/w, 0.5), -0.5)))/2
  fields: {a: {bounds: [0, 1]}, b: {bounds: [0, 1]}, c: {bounds: [0, 1]}}
  constraints: [a + b + c == 1]
grid: {shape: [120, 80], length: [96, 64], origin: [-48, -32], boundary: no_flux}
initial: {a: (1 - disc)*above, b: (1 - disc)*(1 - above), c: disc}
time: {t_end: 200}
output:
  times: {every: 5}
  snapshots: [0, 50, 125, 200]
  series: {area: integral(c)}
  derived: {phases: a - b}  # 1 in a, -1 in b, and 0 in c
