import numpy as np
import pytest
import scipy.signal

from craniux.numerics.filters import band_sections


@pytest.mark.parametrize(("rate", "order"), [(250, 4), (1200, 4), (30_000, 2)])
def test_the_band_pass_is_scipys(rate, order):
    ours, theirs = (
        band_sections(70, 120, rate, order),
        scipy.signal.butter(order, [70, 120], "bandpass", fs=rate, output="sos"),
    )
    responses = [scipy.signal.sosfreqz(sections, np.linspace(20, 124, 50), fs=rate)[1] for sections in (ours, theirs)]
    ratios = responses[0] / responses[1]
    np.testing.assert_allclose(ratios, abs(ratios[0]), rtol=1e-7)
