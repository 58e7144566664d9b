"""Running policies on episodes, and scoring them."""
