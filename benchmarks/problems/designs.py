"""Classic engineering designs, from their published formulas. Each returns `(f, c)`."""

import numpy as np


def spring(x):
    """The weight of a tension and compression spring (Arora, 1989)."""
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return (turns + 2) * coil * wire**2, [
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


def welded_beam(x):
    """The cost of a beam welded to a wall (Ragsdell and Phillips, 1976; Coello's form, 2000)."""
    weld, length, height, width = x
    load, span, young, rigidity = 6000, 14, 30e6, 12e6
    direct = load / (np.sqrt(2) * weld * length)
    radius = np.hypot(length, weld + height) / 2
    inertia = 2 * np.sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    torsion = load * (span + length / 2) * radius / inertia
    shear = np.sqrt(direct**2 + direct * torsion * length / radius + torsion**2)
    buckling = 4.013 * young * height * width**3 / (6 * span**2)
    buckling *= 1 - height / (2 * span) * np.sqrt(young / (4 * rigidity))
    bar = 0.04811 * height * width * (span + length)
    return 1.10471 * weld**2 * length + bar, [
        shear - 13600,
        6 * load * span / (width * height**2) - 30000,
        weld - width,
        0.10471 * weld**2 + bar - 5,
        0.125 - weld,
        4 * load * span**3 / (young * height**3 * width) - 0.25,
        load - buckling,
    ]


def pressure_vessel(x):
    """The cost of a cylinder with hemispherical heads (Sandgren, 1990), all variables real."""
    shell, head, radius, length = x
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += shell**2 * (3.1661 * length + 19.84 * radius)
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return cost, [0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume]


def speed_reducer(x):
    """The weight of a gearbox (Golinski, 1973)."""
    face, module, teeth, l1, l2, d1, d2 = x
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += -1.508 * face * (d1**2 + d2**2) + 7.4777 * (d1**3 + d2**3)
    pitch = module * teeth
    ratios = [
        27 / (face * module * pitch),
        397.5 / (face * pitch**2),
        1.93 * l1**3 / (pitch * d1**4),
        1.93 * l2**3 / (pitch * d2**4),
        np.sqrt((745 * l1 / pitch) ** 2 + 16.9e6) / (110 * d1**3),
        np.sqrt((745 * l2 / pitch) ** 2 + 157.5e6) / (85 * d2**3),
        pitch / 40,
        5 * module / face,
        face / (12 * module),
        (1.5 * d1 + 1.9) / l1,
        (1.1 * d2 + 1.9) / l2,
    ]
    return weight + 0.7854 * (l1 * d1**2 + l2 * d2**2), np.array(ratios) - 1


# The function, its bounds, and its best known value.
DESIGNS = {
    "spring": (spring, [(0.05, 2), (0.25, 1.3), (2, 15)], 0.0126652),
    "welded beam": (welded_beam, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.724852),
    "pressure vessel": (pressure_vessel, [(0.0625, 6.1875)] * 2 + [(10, 200)] * 2, 5885.33),
    "speed reducer": (
        speed_reducer,
        [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)],
        2994.471,
    ),
}
