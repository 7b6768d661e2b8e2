"""The kinds of mock sky on which accuracy is measured. Nothing may be tuned on these seeds."""

from dataclasses import dataclass

from galaccel.evaluation.score import MAX_SCORED_HEIGHT_IN_SPHERE_KPC, MAX_SCORED_HEIGHT_KPC

DEEP_MAX_HEIGHT_KPC = 1.2  # the maximum scored |z| in a survey of 2 kpc or more
GALAXIES = ["data.potential=paper", "data.potential=dark_disc", "data.potential=heavy"]
DEEP_SKY = "data=sky data.max_distance=2.5 data.sky.binaries=0.4 data.sky.keep_hot=true"
GAP = "data.sky.limit=13 data.sky.colour_term=0 data.sky.gap=11"


@dataclass(frozen=True)
class SkyFamily:
    """One kind of sky. Each entry of `variants` holds the overrides of one draw."""

    label: str
    star_count: int
    variants: list[str]
    first_seed: int
    max_height: float = MAX_SCORED_HEIGHT_KPC
    pattern_speed: float = 0.0  # km/s/kpc

    def list_overrides(self) -> list[list[str]]:
        """List the overrides of each draw, including its seed."""
        return [
            [*overrides.split(), f"data.seed={seed}"]
            for seed, overrides in enumerate(self.variants, self.first_seed)
        ]


SHALLOW = SkyFamily(
    "Dusty, to 1.5 kpc",
    1_300_000,
    [
        "data=sky",
        "data=sky data.potential=heavy data.sky.extinction_column=false",
        "data=sky data.potential=dark_disc data.sky.limit=12.5 data.sky.reddening_ratio=2.1",
    ],
    first_seed=221,
    max_height=MAX_SCORED_HEIGHT_IN_SPHERE_KPC,
)
DEEP = SkyFamily(
    "Dusty, to 2.5 kpc", 2_000_000, [f"{DEEP_SKY} {galaxy}" for galaxy in GALAXIES], 231, DEEP_MAX_HEIGHT_KPC
)
GAPPED = SkyFamily(
    "Dusty, with a gap",
    2_000_000,
    [f"{overrides} {GAP}" for overrides in DEEP.variants],
    241,
    DEEP_MAX_HEIGHT_KPC,
)
SKIES = [
    SkyFamily("Complete", 1_000_000, GALAXIES * 2, 201),
    SkyFamily("Complete, small", 200_000, GALAXIES * 2, 211),
    SHALLOW,
    DEEP,
    GAPPED,
    SkyFamily(
        "Kicked", 1_000_000, [f"data.kick.fraction=0.1 data.kick.time={age}" for age in (0, 200, 500)], 251
    ),
    SkyFamily(
        "Barred", 1_000_000, ["data.potential=barred model.axisymmetric=false"] * 2, 261, pattern_speed=27.5
    ),
]
