"""A proof that a density's second argument only shifts it."""

import jax

from bellmanjax._backend.jaxprs import variables
from bellmanjax._tracing.staging import Staged

_SAME_ELEMENTS = ("reshape", "squeeze", "broadcast_in_dim", "copy")


def additive_shock(log_density: Staged) -> Staged | None:
    """`z ± m(given)`, if `log_density(z, given)` reads its arguments through that alone."""
    program = log_density.program
    z, given = arguments = program.inputs[len(log_density.constants) :]
    copies, from_z, from_given, shock = {z}, {z}, {given}, None
    for equation in program.equations:
        name, read, made = equation.primitive.name, variables(equation.invars), equation.outvars
        is_copy = copies.intersection(read) and made[0].aval.size == z.aval.size
        if is_copy and name in _SAME_ELEMENTS:
            copies.update(made)
        if from_z.intersection(read) and from_given.intersection(read):
            is_sum = is_copy and name in ("add", "sub") and len(from_z.intersection(read)) == 1
            if shock is not None or not is_sum:
                return None
            shock = made[0]
        elif from_z.intersection(read):
            from_z.update(made)
        elif from_given.intersection(read):
            from_given.update(made)
    if shock is None:
        return None
    rest = log_density.between([shock], program.outputs).program
    known = {*rest.inputs, *(v for equation in rest.equations for v in equation.outvars)}
    if not known.issuperset(variables(rest.outputs)):
        return None
    return log_density.between(arguments, [shock], jax.tree.structure(0))
