"""The certificate of a static law whose input is held for dt. docs/theory/held.md has the proof."""
