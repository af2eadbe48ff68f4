"""Where recordings and array descriptions enter, and are checked."""
