import numpy as np
import pytest

from tests.tracker.scenes import texture, views
from tracker.band import Band
from tracker.flags import Unusable
from tracker.transfer import PhaseModel
from tracker.unwrap import Unwrapper


@pytest.mark.parametrize("periods", [0, 1 - 1j, -9 + 14j])
def test_a_folded_shift_is_unfolded_from_any_of_its_aliases(periods):
    band, shift = Band((512, 512), 0.2, folds=2, reused=False), 150 - 40j
    earlier, later = views(texture(), [0j, shift], (512, 512))
    assert Unwrapper(band).resolve(earlier, later, shift + 256 * periods) == pytest.approx(shift)


def test_frames_at_two_foci_are_unfolded_with_the_change_of_their_contrast():
    model, shift, rng = PhaseModel(2, 0.00197, 0.2), 150 - 40j, np.random.default_rng(0)
    fy, fx = np.meshgrid(*[np.fft.fftfreq(1024)] * 2, indexing="ij")
    phase = np.fft.fft2(rng.normal(size=fx.shape))

    def frame(defocus_nm, by):
        transfer = np.sin(np.pi * model.wavelength_nm * defocus_nm * (fx**2 + fy**2) / model.pixel_size_nm**2)
        image = np.fft.ifft2(phase * transfer * np.exp(-2j * np.pi * (fx * by.real + fy * by.imag))).real
        return 100 + image[:512, :512] + rng.normal(0, 2, (512, 512))

    unwrapper = Unwrapper(Band((512, 512), 0.3, folds=2, reused=False), model)
    frames, alias = (frame(-2200, 0j), frame(-700, shift)), shift - 256
    with pytest.raises(Unusable, match="alias"):
        unwrapper.resolve(*frames, alias)
    assert unwrapper.resolve(*frames, alias, np.array([0, 0, 1500.0, 0, 0])) == pytest.approx(shift)
