"""Environments, reference protocols and certificates for robust multi-agent consensus."""
