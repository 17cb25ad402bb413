"""What `fit` and `forecast` tell their user to beware of. Both call `reviewing.review`."""
