"""The bias as the paper's appendix gives it, slowly and with no code from the package.

Theorem 3.1 of Melo, Ferrari and Patriota, with its q² x q² matrices, derivatives by
finite differences, and the four ψ by quadrature.
"""

import numpy as np
from scipy.integrate import quad
from scipy.linalg import block_diag

from .support import differences


def psi(family, q, power, moment):
    """E[W(u)**power u**moment], from the family's two defining functions."""

    def integral(function):
        def integrand(r):
            u = np.array(r * r)
            density = r ** (q - 1) * np.exp(family.log_g(u, q))
            return function(u) * density if density > 0 else 0.0

        return sum(
            quad(integrand, *ends, epsabs=0, epsrel=1e-11)[0] for ends in ((0, 1), (1, np.inf))
        )

    return integral(lambda u: family.dlog_g(u, q) ** power * u**moment) / integral(lambda u: 1)


def bias_and_information(units, theta, family):
    """`units` holds one function for each unit, which returns its (μ, Σ)."""
    p, steps = len(theta), 2e-3 * np.maximum(np.abs(theta), 0.1)
    K, W, cache = np.zeros((p, p)), np.zeros((p, p, p)), {}
    for unit in units:
        S = unit(theta)[1]
        q = len(S)
        if q not in cache:
            cache[q] = [psi(family, q, *pair) for pair in ((2, 1), (2, 2), (3, 2), (3, 3))]
        psi21, psi22, psi32, psi33 = cache[q]
        c, c_star = 4 * psi22 / (q * (q + 2)), 8 * psi32 / (q * (q + 2))
        omega = psi33 / (q * (q + 2) * (q + 4))
        eta1, eta2 = c_star + 4 * psi21 / q, c_star - 4 * psi21 / q

        def first(x, unit=unit):
            return differences(lambda t: np.concatenate([np.ravel(v) for v in unit(t)]), x, steps)

        F, dF = first(theta), differences(first, theta, steps)
        s, SS = S.reshape(-1, 1), np.kron(S, S)
        H = np.linalg.inv(block_diag(S, 2 * SS))
        M = block_diag(4 * psi21 / q * S, 2 * c * SS + (c - 1) * s @ s.T)
        K += F.T @ H @ M @ H @ F
        for r in range(p):
            a, vec_C = F[:q, [r]], F[q:, [r]]
            C = vec_C.reshape(q, q)
            trace = np.trace(C @ np.linalg.inv(S))
            S1 = s @ vec_C.T + s @ s.T * trace / 2
            S2 = vec_C @ s.T + s @ vec_C.T + 4 * np.kron(S, C) + (SS + s @ s.T / 2) * trace
            B = (
                -np.block(
                    [
                        [eta1 * C, 2 * eta1 * np.kron(S, a.T)],
                        [2 * eta2 * np.kron(S, a), 2 * (c - 1) * S1],
                    ]
                )
                / 2
                - np.block(
                    [
                        [eta1 * S * trace, 2 * eta1 * a @ s.T],
                        [2 * eta1 * s @ a.T, 2 * (c + 8 * omega) * S2],
                    ]
                )
                / 4
            )
            Phi = -(np.linalg.inv(M @ H) @ B @ H @ F + dF[:, :, r]) / 2
            W[r] += F.T @ H @ M @ H @ Phi
    G = np.linalg.inv(K)
    return G @ np.einsum("rts,sr->t", W, G), K
