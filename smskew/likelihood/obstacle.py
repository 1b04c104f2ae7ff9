"""The refusal of a model whose density is out of reach."""


def refuse_obstacle(obstacle: str) -> None:
    """Raise a ValueError if the model's likelihood cannot be computed.

    ``obstacle`` is the reason why not, for the message, or "" if it can be.
    """
    if obstacle:
        raise ValueError(f"This model has no log-likelihood: {obstacle}. Use sample().")
