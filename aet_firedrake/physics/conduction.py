"""Steady conduction, one term to a function."""

from collections.abc import Sequence

import ufl
from firedrake import Function, TestFunction, TrialFunction
from ufl.core.expr import Expr


def conduction(conductivity: Function) -> ufl.Form:
    """∫ σ grad u · grad v dx"""
    space = conductivity.function_space()
    return conductivity * ufl.inner(ufl.grad(TrialFunction(space)), ufl.grad(TestFunction(space))) * ufl.dx


def power_densities(conductivity: Function, potentials: Sequence[Expr]) -> Expr:
    """H_j = σ |grad u_j|²"""
    return ufl.as_vector([conductivity * ufl.inner(ufl.grad(u), ufl.grad(u)) for u in potentials])
