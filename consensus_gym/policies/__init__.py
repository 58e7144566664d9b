"""The reference protocols as policies, and how any policy is to be run."""
