"""Speed against baselines, measured side by side. Run with ``make bench``."""
