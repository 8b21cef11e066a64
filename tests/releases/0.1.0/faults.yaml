# A run for each other fault of version 0.1.0, each of which went wrong. They share frozen.yaml's run store.
model: {name: allen_cahn, epsilon: 1}
grid: {shape: [32], length: 32}
initial: 0
time: {t_end: 1}
sweep:
  - seed: [1] # Tied fields, which decay as exp(-t).
    model: [{free_energy: 1e9*(u - v)^2/2 + u^2/2 + v^2/2, fields: {u: {}, v: {}}}]
    initial: [{u: cos(pi*x/16), v: cos(pi*x/16)}]
    output.times: [[1]]
  - seed: [2] # A jump with no mobility on either side.
    model: [{free_energy: 3*c^2*(1 - c)^2 + 3*grad2(c), fields: {c: {conserved: true, mobility: "max(c*(1 - c), 0)"}}}]
    initial: [8 <= x < 24]
  - seed: [3] # A linear scheme with a tail.
    model: [{free_energy: c*log(c), fields: {c: {conserved: true, mobility: c}}}]
    initial: [(1 + cos(pi*x/16))^4/16 + 1e-5]
    time: [{t_end: 1, scheme: lbdf2, dt: 0.1}]
  - seed: [4] # Fields that die away.
    model: [{free_energy: (u - v)^2 + u^2 + grad2(u), fields: {u: {}, v: {}}}]
    initial: [{u: cos(pi*x/16)/2, v: 0}]
    time: [{t_end: 300}]
  - seed: [5] # A square array with the dimensions (ny, nx).
    grid: [{shape: [4, 4], length: 16}]
    initial: [{file: turned.nc}]
