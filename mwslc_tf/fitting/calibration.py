def calibrate(*a): raise SystemExit
