"""The default method, which learns the model from the trials."""
