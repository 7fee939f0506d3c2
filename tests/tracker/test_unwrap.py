import pytest

from tests.tracker.scenes import texture, views
from tracker.band import Band
from tracker.unwrap import Unwrapper


@pytest.mark.parametrize("periods", [0, 1 - 1j, -9 + 14j])
def test_a_folded_shift_is_unfolded_from_any_of_its_aliases(periods):
    band, shift = Band((512, 512), 0.2, folds=2, reused=False), 150 - 40j
    earlier, later = views(texture(), [0j, shift], (512, 512))
    assert Unwrapper(band).resolve(earlier, later, shift + 256 * periods) == pytest.approx(shift)
