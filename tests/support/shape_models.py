"""Models on rings, rectangles, the line and the plane."""

from profile_models import model

import hopfline

AT_ONE = "[equilibrium]\nu = 1\nv = 1\n"


def format_domain(shape, length=None, width=None):
    sizes = (f'\n{key} = "{size}"' for key, size in (("length", length), ("width", width)) if size is not None)
    return f'shape = "{shape}"' + "".join(sizes)


def format_memory_model(*where):
    return hopfline.models("memory").replace('length = "l*pi"', format_domain(*where)).replace("\nl = 2", "")


def format_top_hat_model(*where):
    return model('u = "d*lap(u) + u*(1 - convolve(1/(2*R), u, radius=R))"', "d = 0.02\nR = 1", format_domain(*where))


def format_swift_hohenberg(*where):
    equation = 'u = "r*u - u - 2*lap(u) - lap(lap(u)) + nu*u^2 - u^3"'
    return model(equation, "r = -0.1\nnu = 0.5", format_domain(*where), more="[equilibrium]\nu = 0\n")


def format_brusselator(*where):
    equations = 'u = "lap(u) + 4.5 - (B + 1)*u + u^2*v"\nv = "D*lap(v) + B*u - u^2*v"'
    return model(equations, "B = 6\nD = 8", format_domain(*where))


def format_delayed_taxis(*where):
    """Its waves travel, unless h is large."""
    u = 'u = "lap(u) + chi*div(u*grad(v(t - tau))) + u*(1 - u) - h*(u - 1)*mean((u(t - tau) - 1)^2)"'
    return model(f'{u}\nv = "0.2*lap(v) + u - v"', "chi = 8\ntau = 0.5\nh = 0", format_domain(*where), more=AT_ONE)
