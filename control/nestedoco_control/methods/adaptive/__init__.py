"""The default method, which identifies the plant from the trials and plans on what it finds."""
