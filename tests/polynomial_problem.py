"""A problem whose modes are given quadratics, and which says so."""

import numpy as np

from reldsl.methods.functions import FunctionLimitState
from reldsl.methods.structure import Quadratic, Structure


class PolynomialLimitState(FunctionLimitState):
    def __init__(self, forms, event=0, budget=None):
        self.forms = forms
        n = len(forms[0].linear)
        self.constants, self.slopes = np.array([f.constant for f in forms]), np.array([f.linear for f in forms])
        matrices = [np.zeros(n) if form.matrix is None else form.matrix for form in forms]
        self.matrices = np.array([np.diag(matrix) if matrix.ndim == 1 else matrix for matrix in matrices])
        super().__init__(self.values, n, event=event, mode_count=len(forms), gradient=self.gradients, budget=budget)

    def values(self, u):
        return self.constants + u @ self.slopes.T + np.einsum("mij,ij->im", u @ self.matrices, u)

    def gradients(self, u, which):
        return self.slopes[which] + 2 * np.einsum("ijk,ik->ij", self.matrices[which], u)

    @property
    def structure(self):
        return GivenForms(self)


class GivenForms(Structure):
    def __init__(self, problem):
        self.problem = problem

    def is_plane(self, mode):
        return self.problem.forms[mode].matrix is None

    def quadratic(self, mode):
        return self.problem.forms[mode]

    def incidence(self):
        return (self.problem.slopes != 0) | self.problem.matrices.any(axis=1)


def form(constant, linear, matrix=None):
    return Quadratic(constant, np.array(linear, float), None if matrix is None else np.array(matrix, float))


def equicorrelated_planes(count, beta, rho):
    return [form(beta, -np.append(np.sqrt(rho), np.sqrt(1 - rho) * axis)) for axis in np.eye(count)]
