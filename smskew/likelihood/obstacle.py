"""The refusal of a model whose density is out of reach."""


def refuse_obstacle(obstacle: str) -> None:
    """Raise a ValueError if ``obstacle`` gives a reason why there is no density."""
    if obstacle:
        raise ValueError(f"This model has no log-likelihood: {obstacle}. Use sample().")
