"""Design problems that the tests share."""

from agent.config import Config, Model, Noise, Pattern, Prior, ProcessNoise

PRIOR = Prior(c20_nm=1000, c22_nm=200, c31_nm=5000, rotation_nm=20, drift_nm_s=1.0, drift_nm_s2=0.1)
CORRELATED = Noise(covariance_nm2=((4e-4, -1.2e-4), (-1.2e-4, 1e-4)))
WALKS = ProcessNoise(c20_nm=1.0, drift_nm_s=0.05)


def config(order=4, process_noise=None, noise=CORRELATED, weights=None, **pattern):
    return Config(
        model=Model(order=order),
        pattern=Pattern(**{"max_tilt_mrad": 10, "ramp_frames": 15, **pattern}),
        prior=PRIOR,
        noise=noise,
        process_noise=process_noise,
        weights=weights,
    )
