"""The paper's setting: iGPC on a known linear system with unknown disturbances, and its regret bound."""
