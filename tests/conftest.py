"""Hypothesis profiles. Both are derandomised; `--hypothesis-profile=long` runs many more cases."""

from hypothesis import HealthCheck, Phase, settings

settings.register_profile(
    "ci",
    max_examples=100,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
    # Shrinking a failure takes many solves, so it is left to the long profile.
    phases=[Phase.explicit, Phase.generate],
)
settings.register_profile(
    "long", settings.get_profile("ci"), max_examples=2500, phases=[Phase.generate, Phase.shrink]
)
settings.load_profile("ci")
