# Run files by name. Each was interrupted halfway, into interrupted/NAME.zarr.
grains:
  model:
    free_energy: sum(i, eta[i]^4/4 - eta[i]^2/2 + grad2(eta[i])/2) + 1.5*sum(i, sum(j, (j > i)*eta[i]^2*eta[j]^2))
    fields: {eta: {count: 2}}
  grid: {shape: [10, 10], length: 8, origin: -4, boundary: no_flux, mask: x^2 + y^2 < 15}
  initial: {eta: (1 + (2*i - 3)*tanh(x - 1))/2}
  time: {t_end: 100, stop: area < 8}
  output:
    times: {linspace: [0, 100, 201]}
    series: {area: "integral(eta[2])"}
    derived: {order: "sum(i, eta[i]^2)"}
wetting:
  model: {name: cahn_hilliard, epsilon: 0.5}
  grid: {shape: [10, 8], length: [5, 4], boundary: no_flux}
  walls: {y_low: {energy: -0.2*phi}, y_high: {value: {phi: -1}}}
  initial: tanh(2 - hypot(x - 2.5, y))
  time: {t_end: 1}
reservoir:
  model: {free_energy: c^2/2, fields: {c: {conserved: true}}}
  grid: {shape: [16], length: 1, boundary: no_flux}
  walls: {x_low: {value: {c: 1}}, x_high: {flux: {c: -0.5}}}
  initial: 1
  time: {t_end: 100, stop: steady}
charged:
  model:
    free_energy: (c^2 - 1)^2/4 + grad2(c)/2 + 0.2*(c - mean(c))*P - grad2(P)/2
    fields: {c: {conserved: true}, P: {equilibrium: true}}
  grid: {shape: [24], length: 10}
  initial: {c: 0.3*cos(pi*x/5)}
  time: {t_end: 20}
fed:
  model: {free_energy: u^4/4 + grad2(u)/2, fields: {u: {source: "where(t < 1, 1, sin(t))*cos(x)"}}}
  grid: {shape: [16], length: 2*pi}
  initial: 0.5
  time: {scheme: ibdf2, dt: 0.1, t_end: 3}
  output: {times: {linspace: [0.2, 3, 8]}}
offset:
  model: {free_energy: ((T - 300)^2 - 1)^2/4 + grad2(T)/2, fields: {T: {}}}
  grid: {shape: [24], length: 12}
  initial: 300.1 + 0.3*cos(pi*x/6)
  time: {t_end: 1000, stop: steady}
fallen_back:
  model: {free_energy: c*log(c), fields: {c: {conserved: true, mobility: c}}}
  grid: {shape: [24], length: 2*pi}
  initial: exp(-5*(x - pi)^2)
  time: {t_end: 0.5}
split:
  model: {name: allen_cahn, epsilon: 0.2}
  grid: {shape: [64, 64], length: 6, origin: -3}
  initial: tanh((2 - hypot(x, y))/0.28)
  time: {t_end: 20}
  output: {snapshots: [20]}
rooted:
  model: {free_energy: cosh(u) + grad2(u)/2, fields: {u: {}}}
  grid: {shape: [16], length: 2*pi}
  initial: 2*cos(x)
  time: {scheme: lcn, dt: 0.05, t_end: 1}
drift:
  model: {free_energy: c^2/2, fields: {c: {conserved: true, source: -dx(c*sin(x))}}}
  grid: {shape: [24], length: 2*pi, method: finite_volume}
  initial: 1
  time: {t_end: 2}
drift_bdf:
  model: {free_energy: c^4/4 + c^2/2, fields: {c: {conserved: true, source: -dx(c*sin(x))}}}
  grid: {shape: [24], length: 2*pi, method: finite_volume}
  initial: 1
  time: {scheme: ibdf2, dt: 0.02, t_end: 1}
settling:
  model: {free_energy: c^2/2, fields: {c: {conserved: true, source: dx(c)}}}
  grid: {shape: [24], length: 1, boundary: no_flux}
  initial: 1 + 0.2*cos(pi*x)
  time: {t_end: 0.5}
swelling:
  model:
    free_energy: (c^2 - 1)^2/4 + grad2(c)/2 + (exx + eyy)^2/2 + exx^2 + eyy^2 + 2*exy^2
    definitions: {exx: dx(ux) - 0.1*c, eyy: dy(uy) - 0.1*c, exy: (dy(ux) + dx(uy))/2}
    fields: {c: {}, ux: {equilibrium: true}, uy: {equilibrium: true}}
  grid: {shape: [8, 8], length: 4, boundary: no_flux}
  initial: {c: 0.3 + 0.2*cos(pi*x/4)}
  time: {t_end: 3}
disc:
  model:
    free_energy: (c^2 - 1)^2/4 + grad2(c)/2 + (exx + eyy)^2/2 + exx^2 + eyy^2 + 2*exy^2
    definitions: {exx: dx(ux) - 0.1*c, eyy: dy(uy) - 0.1*c, exy: (dy(ux) + dx(uy))/2}
    fields: {c: {}, ux: {equilibrium: true}, uy: {equilibrium: true}}
  grid: {shape: [8, 8], length: 4, origin: -2, boundary: no_flux, mask: x^2 + y^2 < 4}
  initial: {c: 0.3 + 0.1*x}
  time: {scheme: gauss4, dt: 0.25, t_end: 3}
phases:
  model:
    free_energy: (a - 0.2)^2 + a^4 + 2*(c - a)^2 + grad2(c)/2
    fields: {c: {conserved: true, source: -dx(c*sin(x))}, a: {equilibrium: true}}
  grid: {shape: [16], length: 2*pi, method: finite_volume}
  initial: {c: 0.5}
  time: {t_end: 2}
mixed:
  model:
    free_energy: a^2/2 + b^2/2 + a^2*b^2
    fields: {a: {conserved: true}, b: {conserved: true}}
    mobility_matrix: [[1, 0.5], [0.5, 1]]
  grid: {shape: [16], length: 2*pi}
  initial: {a: 0.3*cos(x), b: 0.3*sin(x)}
  time: {t_end: 1}
sluggish:
  model:
    free_energy: a^2/2 + b^2/2 + a^2*b^2
    fields: {a: {conserved: true}, b: {conserved: true}}
    mobility_matrix: [[1, 5.0e-4], [5.0e-4, 1.0e-6]]
  grid: {shape: [16], length: 2*pi}
  initial: {a: 0.3*cos(x), b: 0.3*sin(x)}
  time: {t_end: 1}
