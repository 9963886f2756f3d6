"""Partial observation: iGPC on y = C x + e, with disturbance-response controllers as its inner plays."""
