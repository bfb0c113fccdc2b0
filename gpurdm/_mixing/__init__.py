"""One vertical step, which every engine shares: profiles of K, their tables, and the schemes."""
