"""Designs with labels. The formulas are textbook ones, and the catalogues' numbers are invented.

Each takes a vector with the labels' indices first, and returns `(f, c)`.
"""

import numpy as np

from benchmarks.problems import designs

# Density in kg/m³, Young's modulus in Pa, allowed stress in Pa, price for a kg.
_MATERIALS = np.array(
    [
        (7850, 210e9, 160e6, 1.0),
        (7850, 210e9, 420e6, 1.9),
        (2700, 70e9, 180e6, 3.2),
        (4430, 114e9, 600e6, 22.0),
        (8500, 100e9, 130e6, 6.0),
        (1600, 130e9, 500e6, 14.0),
    ]
)
# Area over width × height, second moment over width × height³, and the price of shaping.
_SECTIONS = np.array([(1, 0.0833, 1), (0.785, 0.049, 0.9), (0.36, 0.049, 1.8), (0.28, 0.045, 2.6)])


def _member(material, section, width, height, length, moment):
    """The cost of price and mass, the stress over the allowed, and the bending stiffness."""
    density, young, allowed, price = _MATERIALS[int(material)]
    area, second, shaping = _SECTIONS[int(section)]
    mass, second = density * area * width * height * length, second * width * height**3
    return mass * (price * shaping + 6), moment * height / 2 / second / allowed, young * second


def cantilever(x):
    """A beam's material and section, and its width and height."""
    cost, stress, stiffness = _member(*x, 2.0, 1e4)
    return cost, [stress - 1, 5e3 * 8 / (3 * stiffness) / 0.02 - 1, x[3] / x[2] / 5 - 1]


def stepped_beam(x):
    """Two lengths of their own materials, of one section, and their heights and one width."""
    root, tip = (_member(x[i], x[2], x[5], x[3 + i], 1.5, 1.2e4 / (1 + i)) for i in range(2))
    sag = 4e3 * 1.5**3 / 3 * (7 / root[2] + 1 / tip[2])
    return root[0] + tip[0], [root[1] - 1, tip[1] - 1, sag / 0.09 - 1, x[3] / x[5] / 4 - 1]


def vessel(x):
    """A pressure vessel whose shell and heads each have a material."""
    (shell, head), (radius, length) = _MATERIALS[x[:2].astype(int)], x[4:]
    masses = 2 * np.pi * radius * length * x[2] * shell[0], 4 * np.pi * radius**2 * x[3] * head[0]
    cost = masses[0] * (shell[3] + 1) + masses[1] * (2 * head[3] + 1) + 300 * (x[0] != x[1])
    stresses = 8e6 * radius / x[2] / shell[2], 4e6 * radius / x[3] / head[2]
    return cost, [stresses[0] - 1, stresses[1] - 1, 1 - np.pi * radius**2 * (length + radius) / 3]


def strut(x):
    """A column that must neither yield nor buckle."""
    cost, _, stiffness = _member(*x, 3.0, 0.0)
    stiffness = min(stiffness * 4, stiffness * (x[2] / x[3]) ** 2)
    stress = 4e5 / (_SECTIONS[int(x[1]), 0] * x[2] * x[3]) / _MATERIALS[int(x[0]), 2]
    return cost, [stress - 1, np.log(8e5 * 9 / (np.pi**2 * stiffness))]


def spring(x):
    """The spring of `designs.py`, with a wire's stiffness, strength and price."""
    wires = [(1, 1, 1), (0.9, 1.3, 1.25), (0.55, 0.6, 1.1), (1.05, 1.6, 1.3), (0.5, 1.1, 2.2)]
    stiffness, strength, price = wires[int(x[0])]
    weight, c = designs.spring(x[1:])
    return price * weight, [1 - (1 - c[0]) / stiffness, (c[1] + 1) / strength - 1, *c[2:]]


def weld(x):
    """The beam of `designs.py`, with a welding process and a grade of bar."""
    shear, wage = [(1, 1), (0.7, 0.8), (1.4, 1.06), (1.8, 1.5)][int(x[0])]
    stress, price = [(1, 1), (0.5, 0.85), (1.5, 1.1)][int(x[1])]
    cost, c = designs.welded_beam(x[2:])
    limits = [(c[0] + 13600) / (13600 * shear) - 1, (c[1] + 3e4) / (3e4 * stress) - 1, *c[2:]]
    return cost * wage * price, limits


def reactor(x):
    """The loss of a batch of A → B → C, by its catalyst, solvent, temperature and time."""
    speed, energy, side, price = [
        (1.0, 5.0, 0.30, 0.02),
        (0.3, 8.0, 0.05, 0.05),
        (2.5, 3.0, 0.60, 0.01),
        (0.8, 6.5, 0.08, 0.04),
        (4.0, 4.0, 0.20, 0.12),
        (0.1, 9.0, 0.02, 0.03),
        (1.5, 2.0, 0.15, 0.09),
    ][int(x[0])]
    boost, boiling = [(1, 1.2), (1.6, 1.05), (0.7, 1.4), (1.2, 1.1), (0.5, 1.3)][int(x[1])]
    first, second = speed * boost * np.exp(energy * (1 - 1 / x[2])), side * np.exp(9 - 9 / x[2])
    made = first / (second - first) * (np.exp(-first * x[3]) - np.exp(-second * x[3]))
    return 1 - made + price + 0.02 * x[3], [x[2] - boiling]


def wall(x):
    """Three layers of insulation: the cost of heat and material. Not all stand the hot side."""
    kinds = np.array(
        [(1.1, 1, 1500), (0.3, 2.5, 1200), (0.12, 7, 1000), (0.06, 6, 600), (0.03, 9, 250)]
    )
    conductivity, price, limit = kinds[x[:3].astype(int)].T
    resistance = np.cumsum((x[3:] / conductivity)[::-1])[::-1] + 0.1
    faces = 1100 * resistance / resistance[0]
    return 1.5 / resistance[0] + price @ x[3:], [*(faces / limit - 1), x[3:].sum() - 0.45]


def exchanger(x):
    """A cooler's fin and coolant, its area and its flow: the cost of area and of pumping."""
    transfer, drag, price = [(1, 1, 1), (1.8, 3, 1.3), (2.4, 8, 1.5), (1.4, 1.3, 1.6)][int(x[0])]
    heat, viscosity = [(1, 1), (0.8, 2.5), (0.5, 0.4), (0.45, 6), (0.9, 0.7)][int(x[1])]
    units = transfer * x[3] ** 0.8 * viscosity**-0.3 * x[2] / (heat * x[3])
    duty = heat * x[3] * (1 - np.exp(-units))
    return price * x[2] + 0.02 * drag * viscosity**0.2 * x[2] * x[3] ** 2.8, [1 - duty]


_SIZES = [(0.01, 0.2), (0.02, 0.4)]
# The function, how many labels each of its first variables has, and the others' bounds.
DESIGNS = {
    "cantilever": (cantilever, [6, 4], _SIZES),
    "stepped beam": (stepped_beam, [6, 6, 4], [_SIZES[1], *_SIZES[::-1]]),
    "vessel": (vessel, [6, 6], [(0.002, 0.08)] * 2 + [(0.3, 1.2), (0.5, 6)]),
    "strut": (strut, [6, 4], _SIZES),
    "spring": (spring, [5], designs.DESIGNS["spring"][1]),
    "weld": (weld, [4, 3], designs.DESIGNS["welded beam"][1]),
    "reactor": (reactor, [7, 5], [(0.8, 1.4), (0.1, 10)]),
    "wall": (wall, [5, 5, 5], [(0.01, 0.3)] * 3),
    "exchanger": (exchanger, [4, 5], [(0.2, 6), (0.5, 8)]),
}
