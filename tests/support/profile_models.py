"""Models whose steady state varies in space."""


def model(equations, parameters="", domain='length = "pi"', boundary="", more=""):
    sections = {"equations": equations, "parameters": parameters, "domain": domain, "boundary": boundary}
    return "".join(f"[{name}]\n{body}\n" for name, body in sections.items() if body) + more


DIRICHLET = model('u = "lap(u) + r*u*(1 - u(t - tau))"', "r = 2\ntau = 1", boundary='u = "u = 0"')
HABITAT = model('u = "lap(u) + u*(1 + 0.5*cos(x) - u(t - tau))"', "tau = 1")
BRATU = model('u = "lap(u) + s*exp(u)"', "s = 1", "length = 1", 'u = "u = 0"')
STREAM = model(
    'u = "d*lap(u) - q*dx(u) + r*u*(1 - u)"', "d = 0.1\nq = 0.3\nr = 1", "length = 2",
    'u = { left = "d*dx(u) = q*u", right = "dx(u) = 0" }',
)  # fmt: skip
