"""The SMES by formulas that share nothing with the kernel: slow, and easy to check.

Fields integrate the thin solenoid of Derby and Olbert (2010) over the thickness. The energy is
the Fourier-Bessel integral of Conway (2001). A design maps the inputs of `SMES` to numbers.
"""

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import ndimage, special

MU_0 = 0.4 * np.pi  # with current densities in A/mm**2 and energies in MJ


def winding(design, i):
    """Inner radius, outer radius and half-height of coil 1 or 2."""
    radius, thickness, height = (design[f"{letter}{i}"] for letter in "RDH")
    return radius - thickness / 2, radius + thickness / 2, height / 2


def _gauss(count):
    x, weights = leggauss(count)
    return (1 + x) / 2, weights / 2


def _thin_solenoid(a, offset, half_height, r, z):
    """B_r + i B_z for mu_0 K = 1 T. `offset` is a - r, given apart to keep its digits."""
    gamma, total = offset / (a + r), 0j
    for sign in (1, -1):
        h = z + sign * half_height
        reach = np.hypot(h, a + r)
        m = (h**2 + offset**2) / reach**2
        first = special.elliprf(0, m, 1)
        radial = first - 2 / 3 * special.elliprd(0, m, 1)
        axial = first + (gamma - gamma**2) / 3 * special.elliprj(0, m, 1, gamma**2)
        total = total + sign * a / reach * (radial + 1j * h / (a + r) * axial)
    return total / np.pi


def flux_density(design, r, z, nodes=24):
    """|B| in T. The quadrature is split at the point's radius, and crowded towards it."""
    r, z = (np.asarray(x, float)[..., None] for x in np.broadcast_arrays(r, z))
    x, weights = _gauss(nodes)
    field = 0j
    for i in (1, 2):
        inner, outer, half_height = winding(design, i)
        split = np.clip(r, inner, outer)
        for length in (inner - split, outer - split):
            step = np.where(length == 0, 1.0, length) * x**4
            sheets = _thin_solenoid(split + step, split - r + step, half_height, r, z)
            field += MU_0 * design[f"J{i}"] * (sheets * abs(length) * 4 * x**3) @ weights
    return abs(field)


def stray_measures(design):
    """Mean square of 22 points, and sum of squares and mean of 21."""
    along = np.arange(11.0)
    top, side = flux_density(design, along, 10.0), flux_density(design, 10.0, along)
    distinct = np.append(top, side[:-1])
    return np.mean(np.append(top, side) ** 2), np.sum(distinct**2), np.mean(distinct)


def energy(design, largest_wavenumber=1500):
    """In MJ. The integrand falls as the fourth power of the wavenumber k."""
    x, weights = _gauss(10)
    k = np.arange(largest_wavenumber)[:, None] + x

    def radial(radius):  # the integral of r J_1(k r) from the axis
        u = k * radius
        bracket = special.j1(u) * special.struve(0, u) - special.j0(u) * special.struve(1, u)
        return np.pi * radius / (2 * k) * bracket

    def axial(h):  # exp(-k |h|), integrated twice
        return (np.expm1(-k * abs(h)) + k * abs(h)) / k**2

    coils = []
    for i in (1, 2):
        inner, outer, half_height = winding(design, i)
        coils.append((design[f"J{i}"] * (radial(outer) - radial(inner)), half_height))
    integrand = sum(a * b * (axial(h + g) - axial(h - g)) for a, h in coils for b, g in coils)
    return np.pi * MU_0 * np.sum(integrand @ weights)


def peak_field(design, i, field=flux_density, grid=7, zooms=12):
    """The largest `field` over the whole section of winding `i`, its interior included.

    A grid crowded to the faces of both windings, then finer ones about each of its high points.
    """
    inner, outer, top = winding(design, i)
    *other_radii, other_top = winding(design, 3 - i)
    r = _crowded(np.clip([inner, outer, *other_radii], inner, outer), grid)
    z = _crowded([0, min(other_top, top), top], 2 * grid - 1)
    sizes = field(design, r[:, None], z)
    summits = (sizes == ndimage.maximum_filter(sizes, 3)) & (sizes > 0.9 * sizes.max())
    return max(_zoom(design, field, r, z, *summit, zooms) for summit in np.argwhere(summits))


def _crowded(faces, count):
    faces = np.unique(faces)
    shares = np.sin(np.linspace(0, np.pi / 2, count)[1:-1]) ** 2
    return np.union1d(faces, faces[:-1, None] + np.diff(faces)[:, None] * shares)


def _zoom(design, field, r, z, row, column, zooms):
    for _ in range(zooms):
        r, z = (_halve(x[max(k - 1, 0) : k + 2]) for x, k in ((r, row), (z, column)))
        sizes = field(design, r[:, None], z)
        row, column = np.unravel_index(sizes.argmax(), sizes.shape)
    return sizes.max()


def _halve(x):
    return np.union1d(x, (x[1:] + x[:-1]) / 2)
