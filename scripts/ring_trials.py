"""Scores `tiltloop zemlin` on single micrographs that mix the troubles of ordinary images.

    python scripts/ring_trials.py [--first SEED] [--count N] [--all]

Seeds 400 to 599 give the figure in docs/measurements.md. Develop on other seeds, so that the figure stays a fair test.
A defocus is wrong if it is off by more than 3 % and by more than four of its sigmas.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import fft

from agent.config import Prior
from agent.files.images import open_stack
from agent.files.metadata import imaging_conditions
from agent.zemlin import TableauSeries, measure_series
from protocols import BadInput
from protocols.aberrations import wavelength_nm

CRYSTALS = {  # spacings in nm
    "ice": (0.390, 0.366, 0.344, 0.267, 0.225, 0.207, 0.192),
    "graphene": (0.213, 0.123),
    "gold": (0.235, 0.204, 0.144, 0.123),
}
SPECTRA = {"amplitude": np.abs, "power": lambda f: abs(f) ** 2, "log": lambda f: np.log1p(abs(f))}
CLEAN_SHARE, LEAST_MEASURED = 0.3, 0.95


@dataclass(frozen=True)
class Case:
    seed: int
    defocus_nm: float
    astigmatism_nm: complex
    kv: float
    cs_nm: float
    pixel_nm: float
    side: int
    dose: float  # electrons per pixel
    crystal: str | None
    plate_rad: float
    declared: bool  # whether the user says that there is a phase plate
    spectrum: str | None
    mdoc_scale: float  # the side of the image that the .mdoc describes, over the side of this one

    @property
    def troubles(self) -> list[str]:
        present = {
            "crystalline rings": self.crystal,
            "phase plate, declared": self.declared,
            "phase plate, not declared": self.plate_rad and not self.declared,
            "power spectrum": self.spectrum,
            ".mdoc of another sampling": self.mdoc_scale != 1,
        }
        return [name for name, there in present.items() if there]


def draw(seed: int) -> Case:
    rng = np.random.default_rng([seed, 0])
    defocus = -300 * (5000 / 300) ** rng.random()
    troubles = np.zeros(4, bool)
    while seed % 10 >= 10 * CLEAN_SHARE and not troubles.any():
        troubles = rng.random(4) < (0.5, 0.45, 0.1, 0.1)
    crystal, plate, spectrum, mdoc = troubles
    return Case(
        seed,
        defocus,
        rng.uniform(0, min(150, -0.1 * defocus)) * np.exp(2j * np.pi * rng.random()),
        kv=float(rng.choice([120, 200, 300])),
        cs_nm=float(rng.choice([1.4e6, 2.0e6, 2.7e6])),
        pixel_nm=round(rng.uniform(0.08, 0.18), 4),
        side=int(rng.choice([512, 640, 768])),
        dose=10 * 10 ** rng.random(),
        crystal=str(rng.choice(list(CRYSTALS))) if crystal else None,
        plate_rad=np.radians(rng.uniform(20, 150)) if plate else 0.0,
        declared=bool(plate and rng.random() < 0.5),
        spectrum=str(rng.choice(list(SPECTRA))) if spectrum else None,
        mdoc_scale=float(rng.choice([0.5, 1.5, 2, 2.004, 3.1])) if mdoc else 1.0,
    )


def render(case: Case) -> np.ndarray:
    """A film by wave optics, with crystals up to 100 nm above or below it, through a camera that blurs."""
    rng, lam = np.random.default_rng([case.seed, 1]), wavelength_nm(case.kv)
    axis = fft.fftfreq(case.side * 5 // 4, case.pixel_nm)
    g = axis + 1j * axis[:, None]
    r = abs(g)
    film = np.exp(-rng.uniform(0.05, 0.2) * r**2) / np.hypot(1, r / rng.uniform(0.6, 2))
    film *= rng.uniform(0.05, 0.12) / np.sqrt(np.mean(film**2))

    def scattered(strength: np.ndarray) -> np.ndarray:
        return fft.ifft2(fft.fft2(rng.normal(size=r.shape)) * strength).real

    wave = fft.fft2(np.exp((1j - rng.uniform(0.04, 0.12)) * scattered(film)))
    if case.crystal:
        width, height = rng.uniform(0.015, 0.07), 2 * 10 ** rng.random()
        peaks = sum(rng.uniform(0.2, 1) * np.exp(-(((r - 1 / d) / width) ** 2)) for d in CRYSTALS[case.crystal])
        lifted = np.exp(-1j * np.pi * lam * r**2 * rng.uniform(-100, 100))
        wave += 1j * fft.fft2(scattered(height * film * peaks)) * lifted
    focus = case.defocus_nm * r**2 + (case.astigmatism_nm * g.conj() ** 2).real
    chi = np.pi * lam * (focus + case.cs_nm * lam**2 * r**4 / 2) - case.plate_rad * (1 - np.exp(-((r / 0.03) ** 2)))
    slope = case.defocus_nm * r + case.cs_nm * lam**2 * r**3
    envelope = np.exp(-((np.pi * 2e-5 * slope) ** 2) - (np.pi * lam * 4 * r**2) ** 2 / 2)
    counts = rng.poisson(case.dose * abs(fft.ifft2(wave * envelope * np.exp(-1j * chi))) ** 2)
    blurred = fft.ifft2(fft.fft2(counts) / (1 + rng.uniform(0, 6) * (r * case.pixel_nm) ** 2)).real
    image = blurred[: case.side, : case.side]
    if case.spectrum:
        image = fft.fftshift(SPECTRA[case.spectrum](fft.fft2(image - image.mean())))
    return image.astype("f4")


def score(case: Case, folder: Path) -> tuple[str, str]:
    """The outcome, which is right, refused or wrong, and what was reported."""
    np.save(folder / "image.npy", render(case))
    side = round(case.side * case.mdoc_scale)
    spacing = 10 * case.pixel_nm / case.mdoc_scale
    (folder / "image.mdoc").write_text(f"PixelSpacing = {spacing:.5f}\nImageSize = {side} {side}\n")
    with open_stack([folder / "image.npy"]) as stack:
        try:
            pixel_nm = imaging_conditions(stack, case.kv, None).pixel_size_nm
        except BadInput as error:
            return "refused", str(error)
        series = TableauSeries(stack, [0j], [0.0], case.kv, pixel_nm)
        result, _ = measure_series(series, case.cs_nm, Prior(), phase_plate=case.declared)
    if not result.aberrations:
        return "refused", result.message
    found = result.aberrations["c20"]
    wrong = case.spectrum or abs(found.re_nm - case.defocus_nm) > max(-0.03 * case.defocus_nm, 4 * found.sigma)
    return "wrong" if wrong else "right", f"{found.re_nm:.1f} ± {found.sigma:.1f} nm"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first", type=int, default=400)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--all", action="store_true", help="print every case, not only the wrong ones")
    options = parser.parse_args()
    tally: dict[str, Counter[str]] = defaultdict(Counter)
    with tempfile.TemporaryDirectory() as folder:
        for case in map(draw, range(options.first, options.first + options.count)):
            outcome, words = score(case, Path(folder))
            for kind in [*(case.troubles or ["clean"]), "all"]:
                tally[kind][outcome] += 1
            if options.all or outcome == "wrong":
                print(f"{case.seed} {outcome}: {case.defocus_nm:.1f} nm {case.troubles}: {words[:60]}", flush=True)
    print("| Micrographs | Right | Refused | Wrong |\n|---|---|---|---|")
    for kind, counts in sorted(tally.items()):
        print(f"| {kind} | {counts['right']} | {counts['refused']} | {counts['wrong']} |")
    return int(tally["all"]["wrong"] > 0 or tally["clean"]["right"] < LEAST_MEASURED * tally["clean"].total())


if __name__ == "__main__":
    sys.exit(main())
