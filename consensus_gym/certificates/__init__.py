"""What the theory guarantees: assumptions, the paper's sets and envelopes."""
