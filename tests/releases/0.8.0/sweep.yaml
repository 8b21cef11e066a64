# Where there is a tilt, the energy asks for a slope at the walls. The release used cosines all the same.
model: {free_energy: u^2/2 + (dx(u) - tilt)^2/2, parameters: {tilt: 0}, fields: {u: {}}}
grid: {shape: [16], length: 2, boundary: no_flux}
initial: 1 + 0.5*cos(pi*x/2)
time: {t_end: 1, stop: mean_u < 0.5}
output: {times: {linspace: [0, 0.9, 4]}, series: {peak: largest(u)}}
sweep: {model.parameters.tilt: {linspace: [0, 0.3, 4]}}
