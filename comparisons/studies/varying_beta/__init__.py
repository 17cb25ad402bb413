"""The study `varying-beta`."""
