"""The study `multinomial`."""
