"""Measure the residuals of `extended()` from a run's field, and the speed and accuracy of its orbits."""

import time
import warnings

import numpy as np
from astropy import units as u
from context import REAL_ROW_LABEL, BenchmarkContext, get_file_signature
from pages import format_number, format_power_of_ten, join_paragraphs, render_table
from runs import Row, train_run

import galaccel
from galaccel.coordinates.units import ACCELERATION
from galaccel.evaluation.tables import build_acceleration_table
from galaccel.utils.galpy_import import import_galpy

STAR_COUNT = 500_000
MEMBER_COUNT = 10
SEED = 1
ORBIT_COUNT = 10_000
KM_S = u.km / u.s
TIMES = np.linspace(0, 1000, 101) * u.Myr
INTEGRATOR = {"method": "dop853_c", "rtol": 1e-7, "atol": 1e-7, "progressbar": False}
FOCAL_LENGTH = 0.45  # the focal length of the Stäckel approximation, in units of R0
CHECKED_ORBIT_COUNT = 100  # these are integrated again at galpy's much tighter default tolerance
FINE_TIMES = np.linspace(0, 1000, 1001) * u.Myr


def compute_accelerations(potential, R, z):
    forces = (force(R * u.kpc, z * u.kpc, quantity=True) for force in (potential.Rforce, potential.zforce))
    return np.stack([force.to_value(ACCELERATION) for force in forces], axis=-1)


def train_ensemble(overrides: list[str], member_count: int) -> galaccel.Ensemble:
    warnings.filterwarnings("ignore", r"\[")  # the run's warnings, which its report lists
    return galaccel.load_ensemble(train_run(overrides, member_count).path)


def compute_residuals(
    overrides: list[str], member_count: int, file_signatures: list[int] | None = None
) -> Row:
    """Compute residuals in total errors, at the reliable points or, if there are none, the supported ones."""
    ensemble = train_ensemble(overrides, member_count)
    solution = ensemble._solution
    potential = ensemble.potential()
    points = build_acceleration_table(ensemble._measurement, solution.field)
    points = points[points["reliable"] if points["reliable"].any() else solution.supported]
    R = points["R"].value
    z = points["z"].value

    def stack_components(suffix: str) -> np.ndarray:
        return np.c_[points[f"a_R{suffix}"].value, points[f"a_z{suffix}"].value]

    raw = stack_components("")
    errors = np.hypot((stack_components("_hi") - stack_components("_lo")) / 2, stack_components("_sys"))
    fitted = np.c_[potential.a_R(R, z).mean(0), potential.a_z(R, z).mean(0)]
    extended = compute_accelerations(potential.extended().to_galpy(), R, z - potential.midplane)

    def compute_rms_residual(field: np.ndarray) -> list[float]:
        return np.sqrt(np.mean(((field - raw) / errors) ** 2, axis=0)).tolist()

    max_residual = np.abs((extended - fitted) / errors).max(0).tolist()
    return {
        "points": len(R),
        "reliable": points["reliable"].any(),
        "residuals": [max_residual, compute_rms_residual(extended), compute_rms_residual(fitted)],
    }


def measure_orbits(overrides: list[str], member_count: int, count: int) -> Row:
    """Integrate `count` orbits of local disc stars. Times are wall seconds."""
    extended = train_ensemble(overrides, member_count).potential().extended()
    row = {}
    galaxy = extended.to_galpy()
    gala_potential = extended.to_gala()
    units = {"ro": galaxy._ro, "vo": galaxy._vo}
    rng = np.random.default_rng(0)
    natural_units = np.array([units["ro"], units["vo"], units["vo"], units["ro"], units["vo"], 1])
    mean = [units["ro"], 0, units["vo"] - 12, 0, 0, 0]
    std = [0.5, 35, 25, 0.35, 20, 0.05]
    initial = rng.normal(mean, std, (count, 6))  # R, v_R, v_φ, z, v_z, φ

    def make_orbits(rows):
        return import_galpy("orbit").Orbit(initial[rows] / natural_units, **units)

    def get_positions(orbit, times=TIMES):
        return np.array([getattr(orbit, axis)(times, quantity=False) for axis in "xyz"])

    all_orbits = make_orbits(slice(None))
    exact = make_orbits(slice(CHECKED_ORBIT_COUNT))
    start_time = time.perf_counter()
    all_orbits.integrate(TIMES, galaxy, **INTEGRATOR)
    row["galpy"] = time.perf_counter() - start_time
    exact.integrate(FINE_TIMES, galaxy, method="dop853_c", progressbar=False)
    row["galpy, pc"] = _compute_final_offset_pc(
        get_positions(all_orbits[:CHECKED_ORBIT_COUNT]) - get_positions(exact)
    )

    from gala.dynamics import PhaseSpacePosition
    from gala.potential import Hamiltonian

    R, v_R, v_phi, z, v_z, phi = initial.T
    cos, sin = np.cos(phi), np.sin(phi)
    position = [R * cos, R * sin, z]
    velocity = [v_R * cos - v_phi * sin, v_R * sin + v_phi * cos, v_z]
    stars = PhaseSpacePosition(position * u.kpc, velocity * KM_S)
    hamiltonian = Hamiltonian(gala_potential)
    start_time = time.perf_counter()
    gala_orbits = hamiltonian.integrate_orbit(stars, Integrator="dopri853", t=TIMES)
    row["gala"] = time.perf_counter() - start_time
    row["gala, pc"] = _compute_final_offset_pc(
        gala_orbits.xyz.to_value(u.kpc).swapaxes(1, 2)[:, :CHECKED_ORBIT_COUNT] - get_positions(exact)
    )

    compute_actions = import_galpy("actionAngle").actionAngleStaeckel(pot=galaxy, delta=FOCAL_LENGTH, **units)
    start_time = time.perf_counter()
    J_R, _, J_z = compute_actions(make_orbits(slice(None)), quantity=False)
    row["actions"] = time.perf_counter() - start_time
    for name, action, get_position, get_velocity in [
        ("J_R", J_R, exact.R, exact.vR),
        ("J_z", J_z, exact.z, exact.vz),
    ]:
        q, v = (get(FINE_TIMES, quantity=False) for get in (get_position, get_velocity))
        ratio = action[:CHECKED_ORBIT_COUNT] / [_integrate_action(*orbit) for orbit in zip(q, v, strict=True)]
        row[name] = [np.median(ratio), np.std(ratio)]
    return row


def _integrate_action(q, v):
    """Compute ∮ v dq / 2π, averaged over the complete cycles of one orbit."""
    turning_indices = np.flatnonzero((v[:-1] > 0) & (v[1:] <= 0))
    complete_cycles = slice(turning_indices[0], turning_indices[-1] + 1)
    return np.trapezoid(v[complete_cycles], q[complete_cycles]) / (2 * np.pi * (len(turning_indices) - 1))


def _compute_final_offset_pc(offsets: np.ndarray) -> float:
    """Compute the maximum distance between two sets of orbits at the final time."""
    return 1e3 * np.linalg.norm(offsets[..., -1], axis=0).max()


def format_residual_cells(row: Row) -> list[str]:
    points = f"{row['points']} reliable" if row["reliable"] else f"{row['points']}, none reliable"
    return [points, *("{:.2f}, {:.2f}".format(*pair) for pair in row["residuals"])]


def get_real_rows(context: BenchmarkContext) -> tuple[list[list[str]], str]:
    if context.real is None:
        return context.read_previous_real_rows("orbits")
    file = context.real.files[0]
    member_count = context.get_member_count()
    row = context.cache.get_or_compute(
        compute_residuals,
        [*context.real.get_overrides(file), *context.get_training_overrides()],
        member_count,
        get_file_signature(file),
    )
    return [
        [f"{REAL_ROW_LABEL}, {member_count} members", *format_residual_cells(row)]
    ], context.format_real_note()


def render_sections(context: BenchmarkContext) -> dict[str, str]:
    """Run the benchmark, and return the text of each section by name."""
    overrides = context.get_mock_overrides(STAR_COUNT, [f"data.seed={SEED}"])
    member_count = context.get_member_count(MEMBER_COUNT)
    star_count = format_power_of_ten(context.get_star_count(STAR_COUNT))
    label = f"The paper's mock of {star_count} stars, {member_count} members"
    mock = [
        label,
        *format_residual_cells(context.cache.get_or_compute(compute_residuals, overrides, member_count)),
    ]
    (real, real_note) = get_real_rows(context)
    count = CHECKED_ORBIT_COUNT if context.is_quick else ORBIT_COUNT
    row = context.cache.get_or_compute(measure_orbits, overrides, member_count, count)
    actions = " and ".join("{} is {:.3f} ± {:.3f}".format(name, *row[name]) for name in ("J_R", "J_z"))
    checks = [
        [
            "Orbits of 1 Gyr in galpy, with the arguments above",
            f"{format_number(row['galpy'])} s",
            f"They end at most {row['galpy, pc']:.2g} pc from those at galpy's default tolerance",
        ],
        [
            "The same in gala, with `dopri853`",
            f"{format_number(row['gala'])} s",
            f"At most {row['gala, pc']:.2g} pc from those",
        ],
        [
            "Stäckel actions",
            f"{format_number(row['actions'])} s",
            f"Over ∮ v dq / 2π along the orbit, {actions}",
        ],
    ]
    columns = [
        "Largest residual from the fitted potential",
        "rms residual from the raw map",
        "The fitted potential's own",
    ]
    text = join_paragraphs(
        f"{context.format_provenance()} Residuals are in total errors of a_R and a_z. "
        "The raw map is noisy, so even the "
        "fitted potential departs from it.",
        render_table(["Run", "Points", *columns], [mock, *real]),
        real_note,
        render_table(
            [f"{count:,} disc stars, in the mock", "Time", f"Check, on {CHECKED_ORBIT_COUNT} of them"], checks
        ),
    )
    return {"orbits": text}
