"""The two methods behind `EnKF(method=...)`: one model that all members share, and the paper's sampler."""
