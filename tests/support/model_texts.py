"""Model files as text."""


def format_equations(length=None, **equations):
    domain = f'[domain]\nlength = "{length}"\n' if length else ""
    return "[equations]\n" + "".join(f'{name} = "{text}"\n' for name, text in equations.items()) + domain


def format_model(equations, parameters, length, equilibrium):
    sections = {
        "equations": equations,
        "parameters": parameters,
        "domain": {"length": length},
        "equilibrium": equilibrium,
    }
    return "".join(
        f"[{name}]\n" + "".join(f"{key} = {value!r}\n" for key, value in entries.items())
        for name, entries in sections.items()
        if name != "domain" or length
    )


SCHNAKENBERG = format_model(
    {"u": "lap(u) + 0.1 - u + u^2*v", "v": "40*lap(v) + 0.9 - u^2*v"}, {"L": 5}, "L", {"u": 1, "v": 0.9}
)


HUTCHINSON = """
[equations]
u = "c*r*u*(1 - u(t - lag*tau))"
[parameters]
r = 1
tau = 1
c = 1
lag = 1
[equilibrium]
u = 1
[diagram]
x = "r=1:2"
y = "tau=0:2"
"""
