from typing import TYPE_CHECKING

import click

from hopfline.cli.options import json_option, load_model_argument, set_option
from hopfline.cli.output import print_line, print_notes, print_result, print_table
from hopfline.runtime.outputs import check_output

if TYPE_CHECKING:
    from hopfline.steady_states.roots import Spectrum


@click.command()
@click.argument("model")
@set_option
@click.option("--count", default=3, show_default=True, help="Roots to list for each mode.")
@click.option("-o", "--output", metavar="FILE.png|pdf|svg", help="Draw the dispersion relation, or the steady profile.")
@json_option
def roots(model: str, settings: tuple[str, ...], count: int, output: str | None, as_json: bool) -> None:
    """Print the equilibrium and each mode's rightmost roots."""
    from hopfline.steady_states.spectrum import roots as find_roots

    loaded_model = load_model_argument(model, settings)
    if output is not None:
        check_output(output, "figure", [model])
    spectrum = find_roots(loaded_model, count=count)
    if output is not None:
        from hopfline.plotting.drawing import plot

        plot(spectrum, output)
    print_result(spectrum, as_json, _print_summary, output)


def _print_summary(spectrum: "Spectrum") -> None:
    from hopfline.space.domain import get_domain
    from hopfline.space.profile import format_equilibrium

    print_line(format_equilibrium(spectrum.equilibrium, spectrum.profile, digits=10))
    domain = get_domain(spectrum.model)
    rows = [[domain.mode_heading, "unstable", "rightmost roots"]]
    for entry in spectrum.modes:
        count = "unknown" if entry.unstable is None else str(entry.unstable)
        roots_text = ",  ".join(_format_root(root, entry.conjugate_pairs) for root in entry.roots)
        rows.append([domain.format_mode(entry.mode, entry.wavenumber, 8), count, roots_text])
    # The roots of a nonuniform state belong to no mode.
    header, *rows = rows if spectrum.profile is None else [row[1:] for row in rows]
    print_table(header, rows)
    if not all(entry.conjugate_pairs for entry in spectrum.modes):
        print_line(
            "The roots are those of exp(ikx + lambda t), so a negative imaginary part means motion towards larger "
            "x. The counts include their conjugates, which belong to exp(-ikx)."
        )
    if domain.has_continuous_spectrum:
        print_line("The growth rate peaks at the wavenumbers between the first and the last. Shorter waves are stable.")
    elif spectrum.mode_bound is not None and len(spectrum.modes) > 1:
        print_line("All higher modes are stable.")
    if total := sum(entry.unstable or 0 for entry in spectrum.modes):
        count_text = f"{'at least ' * (spectrum.unstable is None)}{total} root{'s' * (total > 1)}"
        print_line(f"The equilibrium is unstable. The table counts {count_text} with positive real part.")
    elif spectrum.stable:
        print_line("The equilibrium is stable.")
    elif spectrum.stable is None:
        print_line("The unstable roots could not be counted, so the stability of the equilibrium is unknown.")
    print_notes(spectrum.notes)


def _format_root(root: complex, is_conjugate_pair: bool) -> str:
    sign = "±" if is_conjugate_pair else "+" if root.imag > 0 else "-"
    return f"{root.real:.7g} {sign} {abs(root.imag):.7g}i" if root.imag else f"{root.real:.7g}"
