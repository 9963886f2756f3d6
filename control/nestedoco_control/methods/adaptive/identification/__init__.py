"""Identify the plant from the kept trials: the latent model, its filter, its noise and the fit."""
